#include "tunnel/engine/proof/tethers.h"

namespace fectun {

Tethers::Handle Tethers::add(const FlowKey& key, const Tether& tether) {
  const auto entry = by_destination_.emplace(key.destination, Flow{key, tether});
  by_key_[key] = &entry->second;
  devices_.set_tethered(tether, true);
  return {&entry->second, [this, entry](void*) {
            Flow& flow = entry->second;
            while (!flow.others.empty()) forget(flow, 0);
            by_key_.erase(flow.key);
            devices_.set_tethered(flow.tether, false);
            by_destination_.erase(entry);
          }};
}

Tethers::Handle Tethers::hold(const Address& address) {
  const auto entry = holders_.try_emplace(address).first;
  if (entry->second++ == 0) devices_.set_held(address, true);
  return {&entry->second, [this, entry](void*) {
            if (--entry->second > 0) return;
            devices_.set_held(entry->first, false);
            holders_.erase(entry);
          }};
}

const FlowKey* Tethers::trace(const Place& seen) {
  const auto known = by_key_.find(seen.key);
  Flow* flow = known != by_key_.end() ? known->second : identify(seen.key);
  if (flow == nullptr) return nullptr;
  note(*flow, seen);
  return &flow->key;
}

const Tethers::Place* Tethers::moved(const FlowKey& key) const {
  const auto found = by_key_.find(key);
  if (found == by_key_.end() || found->second->key != key || !found->second->is_away)
    return nullptr;
  return &found->second->others.back();
}

Tethers::Flow* Tethers::identify(const FlowKey& key) {
  const auto [first, end] = by_destination_.equal_range(key.destination);
  if (first == end) return nullptr;
  const Endpoint source = devices_.opposite(key.reversed()).value_or(key).source;
  Flow* by_port = nullptr;
  for (auto each = first; each != end; ++each) {
    const Tether& tether = each->second.tether;
    if (tether.before_nat.source == source) return &each->second;
    if (tether.is_own && tether.before_nat.source.port == source.port) by_port = &each->second;
  }
  return links_.has(source.address) ? by_port : nullptr;
}

void Tethers::note(Flow& flow, const Place& seen) {
  flow.is_away = seen.key != flow.key;
  if (!flow.is_away && (seen.device == 0 || seen.device == flow.tether.device)) return;
  if (!flow.others.empty() && flow.others.back().key == seen.key &&
      (seen.device == 0 || seen.device == flow.others.back().device)) {
    return;
  }
  if (flow.others.size() == kMaxLinks) forget(flow, 0);
  for (size_t other = flow.others.size(); other-- > 0;) {
    if (flow.others[other].key == seen.key) forget(flow, other);
  }
  flow.others.push_back(seen);
  by_key_[seen.key] = &flow;
  // A flowtable takes later packets past the rules that recognised this one.
  if (seen.device != 0) devices_.set_taken(seen.key, seen.device, true);
}

void Tethers::forget(Flow& flow, size_t other) {
  const Place place = flow.others[other];
  flow.others.erase(flow.others.begin() + static_cast<std::ptrdiff_t>(other));
  const auto known = by_key_.find(place.key);
  if (place.key != flow.key && known != by_key_.end() && known->second == &flow)
    by_key_.erase(known);
  if (place.device != 0) devices_.set_taken(place.key, place.device, false);
}

}  // namespace fectun
