// The addresses that calls use, and that must stay usable should their link lose them.
#pragma once

#include <map>

#include "tunnel/engine/host/device_output.h"

namespace fectun {

class AddressHolds {
 public:
  explicit AddressHolds(DeviceOutput& devices) : devices_(devices) {}

  Registration hold(const Address& address) {
    const auto entry = holders_.try_emplace(address).first;
    if (entry->second++ == 0) devices_.set_held(address, true);
    return {&entry->second, [this, entry](void*) {
              if (--entry->second > 0) return;
              devices_.set_held(entry->first, false);
              holders_.erase(entry);
            }};
  }
  bool holds(const Address& address) const { return holders_.contains(address); }

 private:
  DeviceOutput& devices_;
  std::map<Address, size_t> holders_;
};

}  // namespace fectun
