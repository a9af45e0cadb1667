#include "tunnel/policy/editor.h"

#include <fmt/format.h>

#include <algorithm>
#include <sstream>

#include "tunnel/base/text.h"
#include "tunnel/policy/writer.h"
#include "tunnel/policy/yaml_tree.h"

namespace fectun {
namespace {

using Lines = std::vector<std::string>;

constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";
constexpr size_t kNone = std::string::npos;

// The position of the key among the map's children, or their count.
size_t find_key(const YamlNode& map, std::string_view key) {
  size_t at = 0;
  while (at < map.children.size() && lower_case(trim(map.children[at]->text)) != key) at += 2;
  return at;
}

std::string lines_to_edit(std::string_view content) {
  if (content.find('\0') != kNone)
    throw UserError("fectun edits only UTF-8; save the policy as that, or edit it by hand");
  return with_unix_lines(content);
}

std::string encode_like(std::string_view original, std::string_view text) {
  std::string encoded(original.starts_with(kByteOrderMark) ? kByteOrderMark : "");
  const bool crlf = original.find('\r') != kNone;
  for (const char character : text) {
    if (character == '\n' && crlf) encoded += '\r';
    encoded += character;
  }
  return encoded;
}

// Each ends in a newline.
Lines lines_of(const std::string& text) {
  Lines lines;
  std::istringstream input(text);
  for (std::string line; std::getline(input, line);) lines.push_back(line + '\n');
  return lines;
}

// `next_key` is the line, from 0, of the key after the list's.
void insert_entry(Lines& lines, const YamlNode& key, const YamlNode& list, size_t next_key,
                  const auto& entry) {
  const size_t key_line = key.place.line - 1;
  const size_t column = list.place.column - 1;
  if (list.kind == YamlNode::Kind::kNull) {
    std::string& line = lines[key_line];
    if (list.place.line == key.place.line)
      line.erase(column, line.find_first_of(" \n", column) - column);
    line += format_entry(entry, key.place.column + 1);
  } else if (list.kind != YamlNode::Kind::kList) {
    throw UserError(
        fmt::format("`{}` is not written as a list; start its entry with \"- \", and try again",
                    printable(key.text)));
  } else if (!list.inline_style) {
    // After the list's last line, and so before the comments that introduce the next key.
    size_t last = next_key - 1;
    while (trim(lines[last]).empty() || lines[last].starts_with('#') ||
           lines[last].starts_with("..."))
      --last;
    lines[last] += format_entry(entry, column);
  } else if (std::string& line = lines[list.place.line - 1]; line.compare(column, 2, "[]") == 0) {
    const size_t start = line.find_last_not_of(' ', column - 1) + 1;
    line.erase(start, column + 2 - start);
    line += format_entry(entry, key.place.column + 1);
  } else {
    line.insert(line.find('[', column) + 1,
                format_inline_entry(entry) + (list.children.empty() ? "" : ", "));
  }
}

// `noun` is what errors call the entry.
std::string with_entry_added(std::string_view content, std::string_view key, std::string_view noun,
                             const auto& entry) {
  const std::string text = lines_to_edit(content);
  Diagnostics diagnostics;
  const std::shared_ptr<const YamlNode> root = parse_yaml(text, diagnostics);
  if (!root || root->kind != YamlNode::Kind::kMap || root->inline_style) {
    throw UserError(
        fmt::format("the policy is not laid out as `key: value` lines; add the {} by hand", noun));
  }
  Lines lines = lines_of(text);
  const auto& nodes = root->children;
  const size_t at = find_key(*root, key);
  if (at == nodes.size()) {
    const size_t margin = root->place.column - 1;
    lines.push_back(
        fmt::format("{}{}:\n{}", std::string(margin, ' '), key, format_entry(entry, margin + 2)));
  } else {
    insert_entry(lines, *nodes[at], *nodes[at + 1],
                 at + 2 < nodes.size() ? nodes[at + 2]->place.line - 1 : lines.size(), entry);
  }
  const std::string edited = fmt::format("{}", fmt::join(lines, ""));
  if (!parse_yaml(edited, diagnostics))
    throw UserError(fmt::format("the policy's layout is unusual; add the {} by hand", noun));
  return encode_like(content, edited);
}

// One past the quote that closes the one at `open`. If none on its line does, it was a letter.
size_t end_of_quoted(std::string_view text, size_t open) {
  const std::string_view escape = text[open] == '"' ? "\\" : "''";
  for (size_t at = open + 1; at < text.size() && text[at] != '\n'; ++at) {
    if (text.substr(at).starts_with(escape)) {
      ++at;
    } else if (text[at] == text[open]) {
      return at + 1;
    }
  }
  return open + 1;
}

// The text with each comment's bytes as \1 and each quoted string's as _, so that the punctuation
// which is left is YAML's own.
std::string outline_of(std::string_view text) {
  std::string outline(text);
  char before = ':';
  for (size_t at = 0; at < text.size();) {
    size_t end = at + 1;
    const bool after_blank = at == 0 || std::string_view(" \t\n").find(text[at - 1]) != kNone;
    if (text[at] == '#' && after_blank) {
      end = std::min(text.find('\n', at), text.size());
      outline.replace(at, end - at, end - at, '\1');
    } else if ((text[at] == '"' || text[at] == '\'') &&
               std::string_view(after_blank ? ":-[{,\n" : ":[{,").find(before) != kNone) {
      end = end_of_quoted(text, at);
      outline.replace(at, end - at, end - at, before = '_');
    } else if (text[at] != ' ') {
      before = text[at];
    }
    at = end;
  }
  return outline;
}

class PeerEraser {
 public:
  explicit PeerEraser(std::string text) : text_(std::move(text)), outline_(outline_of(text_)) {}

  std::string without(const YamlNode& root, size_t at, size_t index) const {
    const YamlNode& peers = *root.children[at + 1];
    const bool is_list = peers.kind == YamlNode::Kind::kList;
    if (is_list && peers.inline_style) return without_item(offset_of(peers.place), index);
    if (root.inline_style) throw unusual();
    size_t end = at + 2 < root.children.size() ? line_start(offset_of(root.children[at + 2]->place))
                                               : outline_.size();
    end = std::min(end, outline_.find("\n...", offset_of(peers.place)));
    size_t begin = line_start(offset_of(peers.place));
    const std::string dash = '\n' + std::string(peers.place.column - 1, ' ') + '-';
    for (size_t skipped = 0; is_list && skipped < index && begin < end; ++skipped)
      begin = std::min(outline_.find(dash, begin), end) + 1;
    if (is_list && peers.children.size() > 1)
      return erased(begin, std::min(std::min(outline_.find(dash, begin), end) + 1, end));
    const size_t colon = outline_.find(':', offset_of(root.children[at]->place));
    if (colon >= end) throw unusual();
    return erased(std::max(begin, colon + 1), end).insert(colon + 1, " []");
  }

 private:
  static UserError unusual() {
    return UserError{"the policy's layout is unusual; remove the peer by hand"};
  }

  size_t offset_of(Place place) const {
    size_t offset = 0;
    for (int line = 1; line < place.line; ++line) offset = text_.find('\n', offset) + 1;
    return std::min(offset + place.column - 1, text_.size());
  }

  size_t line_start(size_t offset) const {
    return offset == 0 ? 0 : text_.rfind('\n', offset - 1) + 1;
  }

  // From a list between brackets, with one of the commas beside it.
  std::string without_item(size_t list, size_t index) const {
    std::vector<size_t> bounds{outline_.find('[', list)};
    if (bounds[0] == kNone) throw unusual();
    int depth = 1;
    for (size_t at = bounds[0] + 1; depth > 0 && at < outline_.size(); ++at) {
      depth += outline_[at] == '[' || outline_[at] == '{' ? 1 : 0;
      depth -= outline_[at] == ']' || outline_[at] == '}' ? 1 : 0;
      if (depth == 0 || (depth == 1 && outline_[at] == ',')) bounds.push_back(at);
    }
    if (index + 1 >= bounds.size()) throw unusual();
    if (index + 2 < bounds.size()) return erased(bounds[index] + 1, bounds[index + 1] + 1);
    const size_t last = outline_.find_last_not_of(" \n\1", bounds[index + 1] - 1);
    return erased(bounds[index] + (index == 0 ? 1 : 0), last + 1);
  }

  // Without [begin, end), but for the comments and blank lines there.
  std::string erased(size_t begin, size_t end) const {
    std::string kept = text_.substr(0, begin);
    for (size_t at = begin; at < end;) {
      const size_t stop = std::min(std::min(text_.find('\n', at), end) + 1, end);
      const std::string_view line = std::string_view(outline_).substr(at, stop - at);
      const size_t first = line.find_first_not_of(' ');
      const size_t comment = line.find('\1');
      const bool whole_line = at == line_start(at);
      if (comment != kNone) {
        kept.append(whole_line || first > 0 ? first : 1, ' ');
        kept.append(text_, at + comment, line.size() - comment);
      } else if (line.ends_with('\n') && (!whole_line || line[first] == '\n')) {
        kept += '\n';
      }
      at = stop;
    }
    return kept + text_.substr(end);
  }

  std::string text_;
  std::string outline_;
};

}  // namespace

std::string with_peer_added(std::string_view content, const PeerPolicy& peer) {
  return with_entry_added(content, "peers", "peer", peer);
}

std::string with_rule_added(std::string_view content, const Rule& rule) {
  return with_entry_added(content, "protect", "rule", rule);
}

std::string with_relay_added(std::string_view content, size_t rule, std::string_view relay) {
  const std::string text = lines_to_edit(content);
  Diagnostics diagnostics;
  const std::shared_ptr<const YamlNode> root = parse_yaml(text, diagnostics);
  const auto value_of = [](const YamlNode& map, std::string_view key) -> const YamlNode& {
    const size_t at = find_key(map, key);
    if (at == map.children.size())
      throw UserError("the policy's layout is unusual; add the relay to the rule's `via` by hand");
    return *map.children[at + 1];
  };
  const YamlNode& rules = value_of(*root, "protect");
  const YamlNode& via =
      value_of(rules.kind == YamlNode::Kind::kList ? *rules.children.at(rule) : rules, "via");
  Lines lines = lines_of(text);
  const std::string name = format_name(relay);
  const size_t column = via.place.column - 1;
  if (via.kind == YamlNode::Kind::kList && !via.inline_style) {
    lines[via.children.back()->place.line - 1] += std::string(column, ' ') + "- " + name + '\n';
  } else if (std::string& line = lines[via.place.line - 1]; via.inline_style) {
    line.insert(column + 1, name + ", ");
  } else {
    const size_t size = line.compare(column, via.text.size(), via.text) == 0
                            ? via.text.size()
                            : end_of_quoted(line, column) - column;
    line.replace(column, size, fmt::format("[{}, {}]", format_name(via.text), name));
  }
  return encode_like(content, fmt::format("{}", fmt::join(lines, "")));
}

std::string with_peer_removed(std::string_view content, size_t index) {
  const std::string text = lines_to_edit(content);
  Diagnostics diagnostics;
  const std::shared_ptr<const YamlNode> root = parse_yaml(text, diagnostics);
  if (!root || root->kind != YamlNode::Kind::kMap ||
      find_key(*root, "peers") == root->children.size())
    throw UserError("the policy has no key `peers` of its own; remove the peer by hand");
  return encode_like(content, PeerEraser(text).without(*root, find_key(*root, "peers"), index));
}

}  // namespace fectun
