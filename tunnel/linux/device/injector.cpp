#include "tunnel/linux/device/injector.h"

#include <algorithm>

#include "tunnel/linux/links.h"

namespace fectun {

void Injector::lead_to(const std::set<uint32_t>& devices) {
  std::set<uint32_t> missing = devices;
  for (Tap& tap : taps_) {
    if (missing.erase(tap.device) == 0) tap.device = 0;
  }
  for (const uint32_t device : missing) {
    const auto spare = std::ranges::find(taps_, 0U, &Tap::device);
    (spare != taps_.end() ? *spare : add_tap()).device = device;
  }
  for (const Tap& tap : taps_) set_up(tap);
}

Injector::Tap& Injector::add_tap() {
  // The kernel puts in the first number that is free.
  TunDevice own("fectun.rx%d", TunDevice::Layer::kEthernet);
  return taps_.emplace_back(Tap{own.index, 0, std::move(own)});
}

void Injector::set_up(const Tap& tap) {
  set_hardware_address(netlink_, tap.index, tap_address_of(tap.device));
  raise_device(netlink_, tap.index, 1);
  const int error = add_ingress_queue(netlink_, tap.index);
  if (error != 0 && error != EEXIST) fail("add an ingress queue (the module sch_ingress)", error);

  bool has_filter = tap.device == 0;
  for (const IngressFilter& filter : list_ingress_filters(netlink_, tap.index)) {
    if (filter.picks_frames_of == tap.device) {
      has_filter = true;
    } else if (filter.picks_frames_of != 0) {
      delete_ingress_filter(netlink_, tap.index, filter);
    }
  }
  if (has_filter) return;
  if (const int refusal =
          add_ingress_filter(netlink_, tap.index, {.picks_frames_of = tap.device}, true))
    fail("add a filter that redirects (the modules cls_u32 and act_mirred)", refusal);
}

std::vector<unsigned> Injector::taps() const {
  std::vector<unsigned> indexes;
  indexes.reserve(taps_.size());
  for (const Tap& tap : taps_) indexes.push_back(tap.index);
  return indexes;
}

std::map<uint32_t, int> Injector::descriptors() const {
  std::map<uint32_t, int> descriptors;
  for (const Tap& tap : taps_) {
    if (tap.own && tap.device != 0) descriptors[tap.device] = tap.own->fd.get();
  }
  return descriptors;
}

}  // namespace fectun
