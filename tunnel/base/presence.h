// Puts an item in a set, or takes it out.
#pragma once

#include <set>

namespace fectun {

// Returns whether that changed the set.
template <typename Item>
bool set_presence(std::set<Item>& items, const Item& item, bool present) {
  return present ? items.insert(item).second : items.erase(item) > 0;
}

}  // namespace fectun
