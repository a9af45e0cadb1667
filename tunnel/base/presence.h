// Puts an item in a set or a map, or takes it out.
#pragma once

#include <map>
#include <optional>
#include <set>

namespace fectun {

// Returns whether that changed the set.
template <typename Item>
bool set_presence(std::set<Item>& items, const Item& item, bool present) {
  return present ? items.insert(item).second : items.erase(item) > 0;
}

// Puts a value in a map, or with none takes its key out.
template <typename Key, typename Value>
void assign(std::map<Key, Value>& values, const Key& key, const std::optional<Value>& value) {
  if (value) {
    values.insert_or_assign(key, *value);
  } else {
    values.erase(key);
  }
}

}  // namespace fectun
