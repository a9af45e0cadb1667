// Reads the keys of one YAML map, reporting each fault and carrying on.
#pragma once

#include <functional>
#include <map>
#include <span>

#include "tunnel/policy/yaml_tree.h"

namespace fectun {

class Section {
 public:
  // Takes a value's trimmed text, and throws UserError to reject it.
  using Consumer = std::function<void(std::string_view text, Place place)>;

  // Reports unknown and duplicate keys. `what` names the section in messages, such as "a peer".
  Section(const YamlNode& node, std::string_view what, std::initializer_list<std::string_view> keys,
          Diagnostics& diagnostics);

  bool has(std::string_view key) const { return entries_.contains(key); }
  bool has_map(std::string_view key) const {
    return has(key) && entries_.find(key)->second.value->kind == YamlNode::Kind::kMap;
  }
  // Of the key, or of the section if it has none such.
  Place place(std::string_view key) const;
  void require(std::string_view key);

  // Each does nothing if the key is absent.
  void value(std::string_view key, const Consumer& consume);
  // A list, one value, or values with commas between them.
  void values(std::string_view key, const Consumer& consume, bool split_at_commas = true);
  // A list of maps, or one map.
  void sections(std::string_view key, size_t most,
                const std::function<void(const YamlNode&)>& consume);

 private:
  struct Entry {
    Place key_place;
    const YamlNode* value;
  };

  void add_entries(const YamlNode& map, std::span<const std::string_view> keys, bool merged);
  void consume_scalar(std::string_view key, const YamlNode& node, const Consumer& consume,
                      bool split_at_commas);

  const YamlNode& node_;
  std::string_view what_;
  Diagnostics& diagnostics_;
  std::map<std::string, Entry, std::less<>> entries_;
  // Keys that an unknown one was probably meant as, and that need not be reported missing too.
  std::string misspelt_;
};

}  // namespace fectun
