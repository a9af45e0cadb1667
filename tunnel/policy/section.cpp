#include "tunnel/policy/section.h"

#include <fmt/core.h>

#include "tunnel/policy/values.h"

namespace fectun {

using Kind = YamlNode::Kind;

Section::Section(const YamlNode& node, std::string_view what,
                 std::initializer_list<std::string_view> keys, Diagnostics& diagnostics)
    : node_(node), what_(what), diagnostics_(diagnostics) {
  if (node.kind != Kind::kMap) {
    diagnostics.error(
        node.place,
        fmt::format("{} must be a set of `key: value` lines, with a space after each colon", what));
    return;
  }
  add_entries(node, keys, false);
  // YAML's merge key supplies defaults, so it comes after the map's own keys.
  for (size_t i = 0; i + 1 < node.children.size(); i += 2) {
    const YamlNode& value = *node.children[i + 1];
    if (node.children[i]->text == "<<" && value.kind == Kind::kMap) add_entries(value, keys, true);
  }
}

void Section::add_entries(const YamlNode& map, std::span<const std::string_view> keys,
                          bool merged) {
  for (size_t i = 0; i + 1 < map.children.size(); i += 2) {
    const YamlNode& key = *map.children[i];
    const YamlNode& value = *map.children[i + 1];
    const std::string name = lower_case(trim(key.text));
    if (name == "<<" && value.kind == Kind::kMap && !merged) continue;
    if (std::ranges::find(keys, name) == keys.end()) {
      const std::string suggestion = suggest(name, keys);
      misspelt_ += suggestion;
      diagnostics_.error(key.place, fmt::format("unknown key {} in {}{}",
                                                quote(key.text.substr(0, 80)), what_, suggestion));
    } else if (const auto [entry, added] = entries_.emplace(name, Entry{key.place, &value});
               !added && !merged) {
      diagnostics_.error(key.place, fmt::format("duplicate key {}, first given on line {}",
                                                quote(name), entry->second.key_place.line));
    }
  }
}

Place Section::place(std::string_view key) const {
  const auto found = entries_.find(key);
  return found == entries_.end() ? node_.place : found->second.key_place;
}

void Section::require(std::string_view key) {
  if (has(key) || node_.kind != Kind::kMap || misspelt_.find(quote(key)) != std::string::npos)
    return;
  diagnostics_.error(node_.place, fmt::format("{} needs the key {}", what_, quote(key)));
}

void Section::value(std::string_view key, const Consumer& consume) {
  if (const auto found = entries_.find(key); found != entries_.end())
    consume_scalar(key, *found->second.value, consume, false);
}

void Section::values(std::string_view key, const Consumer& consume, bool split_at_commas) {
  const auto found = entries_.find(key);
  if (found == entries_.end()) return;
  const YamlNode& list = *found->second.value;
  if (list.kind != Kind::kList) return consume_scalar(key, list, consume, split_at_commas);
  if (list.children.empty())
    diagnostics_.error(list.place, fmt::format("{}: the list is empty", key));
  for (const auto& item : list.children) consume_scalar(key, *item, consume, false);
}

void Section::sections(std::string_view key, size_t most,
                       const std::function<void(const YamlNode&)>& consume) {
  const auto found = entries_.find(key);
  if (found == entries_.end() || found->second.value->kind == Kind::kNull) return;
  const YamlNode& list = *found->second.value;
  if (list.kind != Kind::kList) return consume(list);
  if (list.children.size() > most) {
    return diagnostics_.error(place(key), fmt::format("{}: {} entries are over the limit of {}",
                                                      key, list.children.size(), most));
  }
  for (const auto& item : list.children) consume(*item);
}

void Section::consume_scalar(std::string_view key, const YamlNode& node, const Consumer& consume,
                             bool split_at_commas) {
  // yaml-cpp places a missing value at whatever follows it.
  const Place at = node.kind == Kind::kNull ? place(key) : node.place;
  try {
    if (node.kind == Kind::kList || node.kind == Kind::kMap)
      throw UserError("a single value is needed here, not a list or a map");
    if (trim(node.text).empty()) throw UserError("the value is missing");
    if (!is_utf8(node.text))
      throw UserError(quote(node.text.substr(0, 80)) + " is not UTF-8; save the file as UTF-8");
    std::string_view rest = node.text;
    for (size_t comma = 0; split_at_commas && (comma = rest.find(',')) != std::string_view::npos;
         rest.remove_prefix(comma + 1)) {
      consume(trim(rest.substr(0, comma)), at);
    }
    consume(trim(rest), at);
  } catch (const UserError& error) {
    diagnostics_.error(at, fmt::format("{}: {}", key, error.what()));
  }
}

}  // namespace fectun
