#include "tunnel/policy/yaml_tree.h"

#include <fmt/core.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>

#include <algorithm>
#include <map>
#include <sstream>

#include "tunnel/base/text.h"

namespace fectun {
namespace {

using Kind = YamlNode::Kind;

constexpr size_t kMaxDepth = 16;
constexpr size_t kMaxWeight = 200'000;
constexpr size_t kBytesPerWeight = 64;

Place place_of(const YAML::Mark& mark) {
  return {std::max(mark.line, 0) + 1, std::max(mark.column, 0) + 1};
}

class TreeBuilder : public YAML::EventHandler {
 public:
  std::shared_ptr<const YamlNode> root;

  void OnDocumentStart(const YAML::Mark& /*mark*/) override {}
  void OnDocumentEnd() override {}
  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    open(Kind::kNull, mark, anchor);
    close();
  }
  void OnScalar(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                const std::string& value) override {
    YamlNode& node = open(Kind::kScalar, mark, anchor);
    node.text = value;
    node.weight += value.size() / kBytesPerWeight;
    count(value.size() / kBytesPerWeight, mark);
    close();
  }
  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    const auto found = anchors_.find(anchor);
    if (found == anchors_.end()) throw YAML::ParserException(mark, "this alias refers to itself");
    count(found->second->weight, mark);
    attach(found->second);
  }
  void OnSequenceStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value style) override {
    open(Kind::kList, mark, anchor).inline_style = style == YAML::EmitterStyle::Flow;
  }
  void OnMapStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value style) override {
    open(Kind::kMap, mark, anchor).inline_style = style == YAML::EmitterStyle::Flow;
  }
  void OnSequenceEnd() override { close(); }
  void OnMapEnd() override { close(); }

 private:
  void count(size_t weight, const YAML::Mark& mark) {
    total_weight_ += weight;
    if (total_weight_ <= kMaxWeight) return;
    throw YAML::ParserException(
        mark, fmt::format("with its aliases expanded, the policy is over the limit of {} values",
                          kMaxWeight));
  }

  YamlNode& open(Kind kind, const YAML::Mark& mark, YAML::anchor_t anchor) {
    if (stack_.size() == kMaxDepth) {
      throw YAML::ParserException(
          mark, fmt::format("the nesting is deeper than the limit of {}", kMaxDepth));
    }
    count(1, mark);
    YamlNode& node = *stack_.emplace_back(std::make_shared<YamlNode>(), anchor).first;
    node.kind = kind;
    node.place = place_of(mark);
    return node;
  }

  void close() {
    const auto [node, anchor] = stack_.back();
    stack_.pop_back();
    if (anchor != YAML::NullAnchor) anchors_[anchor] = node;
    attach(node);
  }

  void attach(const std::shared_ptr<const YamlNode>& node) {
    if (stack_.empty()) {
      root = node;
      return;
    }
    stack_.back().first->children.push_back(node);
    stack_.back().first->weight += node->weight;
  }

  std::vector<std::pair<std::shared_ptr<YamlNode>, YAML::anchor_t>> stack_;
  std::map<YAML::anchor_t, std::shared_ptr<const YamlNode>> anchors_;
  size_t total_weight_ = 0;
};

// Reports what YAML would misread, or would refuse without naming the cause.
void check_line(std::string_view line, int number, Diagnostics& diagnostics) {
  const auto error = [&](size_t at, const char* message) {
    diagnostics.error({number, static_cast<int>(at) + 1}, message);
  };
  const auto* control =
      std::ranges::find_if(line, [](unsigned char each) { return each < ' ' && each != '\t'; });
  if (control != line.end())
    return error(control - line.begin(), "a control character: this is not a text file");
  const size_t indent = line.find_first_not_of(' ');
  if (line[indent] == '\t')
    return error(indent, "a tab is used for indentation, which YAML forbids; use spaces");
  if (line.substr(indent).starts_with("\u00a0")) {
    return error(indent, "a no-break space is used for indentation; use ordinary spaces");
  }
  if (line.starts_with("```"))
    return error(0, "a Markdown code fence is not YAML; delete this line");
  const std::string_view content = line.substr(0, line.find(" #"));
  if (const size_t colon = content.find(":\u00a0"); colon < content.find_first_of("\"'")) {
    return error(colon + 1, "a no-break space follows the colon; use an ordinary space");
  }
  for (const std::string_view curly : {"\u201c", "\u201d", "\u2018", "\u2019", "\u201e"}) {
    const size_t at = content.find(curly);
    if (at == std::string_view::npos) continue;
    // Within a word, or within real quotes, it is part of a name.
    const size_t before = content.substr(0, at).find_last_not_of(' ');
    const bool starts_value =
        before == std::string_view::npos ||
        std::string_view(":-[{,").find(content[before]) != std::string_view::npos;
    if (starts_value && content.substr(0, at).find_first_of("\"'") == std::string_view::npos) {
      return error(at, "curly quotes are not quotes to YAML; use straight ones (\")");
    }
  }
}

std::string likely_cause(const std::string& message, const std::string& text) {
  namespace messages = YAML::ErrorMsg;
  if (text.find('\0') != std::string::npos) return " (it has zero bytes; save it as UTF-8 text)";
  if (message == messages::END_OF_MAP && text.find("]:") != std::string::npos)
    return " (check the indentation; an IPv6 endpoint needs quotes: \"[2001:db8::1]:51900\")";
  const bool misplaced = message == messages::END_OF_MAP || message == messages::END_OF_SEQ ||
                         message == messages::MAP_VALUE;
  return misplaced ? " (check the indentation: a block's keys must line up)" : "";
}

// Without the comments and blank lines, in which yaml-cpp would take a tab for indentation.
std::string checked_lines(std::string_view text, Diagnostics& diagnostics) {
  std::istringstream lines(with_unix_lines(text));
  std::string kept;
  std::string line;
  for (int number = 1; std::getline(lines, line); ++number) {
    const std::string_view content = trim(line);
    if (!content.empty() && content.front() != '#') {
      check_line(line, number, diagnostics);
      kept += line;
    }
    kept += '\n';
  }
  return kept;
}

}  // namespace

std::shared_ptr<const YamlNode> parse_yaml(std::string_view content, Diagnostics& diagnostics) {
  // YAML's wider encodings start with zero bytes, and are left wholly to yaml-cpp.
  const std::string text = content.substr(0, 4).find('\0') == std::string_view::npos
                               ? checked_lines(content, diagnostics)
                               : std::string(content);
  if (diagnostics.failed()) return nullptr;

  try {
    std::istringstream input(text);
    YAML::Parser parser(input);
    TreeBuilder first;
    TreeBuilder second;
    if (!parser.HandleNextDocument(first) || first.root->kind == Kind::kNull) {
      diagnostics.error({}, "the policy is empty; `fectun init` writes one to start from");
      return nullptr;
    }
    if (parser.HandleNextDocument(second) && (second.root->kind != Kind::kNull || parser)) {
      diagnostics.error(second.root->place,
                        "a second YAML document starts here, but a policy is one");
      return nullptr;
    }
    return first.root;
  } catch (const YAML::Exception& error) {
    diagnostics.error(place_of(error.mark),
                      "invalid YAML: " + printable(error.msg) + likely_cause(error.msg, text));
    return nullptr;
  }
}

}  // namespace fectun
