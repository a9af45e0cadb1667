#include "tunnel/engine/proof/homed_flow.h"

namespace fectun {

void HomedFlow::find_link(const LocalLinks& listed) {
  const wire::LinkIndex index =
      link.empty() ? listed.with_device(framing.device) : listed.named(link);
  const LocalLink* home = listed.find(index);
  link = home != nullptr ? home->device : "";
  is_own = home != nullptr && (is_own || listed.has(inside.source.address));
  from_link = home != nullptr && (from_link || listed.has(header.key.source.address));
  if (!has_lost_address(listed) || index != wire::index_of(links.here))
    links.here = listed.tag_of(index);
}

bool HomedFlow::has_lost_address(const LocalLinks& listed) const {
  return from_link && !listed.has(header.key.source.address);
}

bool HomedFlow::is_new_home(const LocalLinks& listed, uint32_t device) const {
  return device != framing.device && listed.with_device(device) == wire::index_of(links.here);
}

void HomedFlow::update_tether(Context& engine) {
  if (link.empty()) return untether();
  if (tether) return;
  const FlowKey& key = header.key;
  tether = engine.migrations.add(key, {{inside.source, key.destination}, framing.device, is_own});
  left_home = false;
  if (is_own) held = engine.migrations.hold(inside.source.address);
}

// After a fault of its link, masquerade may give a flow other headers even there.
void HomedFlow::follow_link(Context& engine) {
  const LocalLink& home = *engine.links.find(wire::index_of(links.here));
  const bool is_there = home.index == framing.device && home.has_carrier &&
                        !has_lost_address(engine.links) &&
                        engine.migrations.moved(header.key) == nullptr;
  if (std::exchange(left_home, !is_there) == is_there)
    engine.migrations.set_home(header.key, framing.device, is_there);
}

}  // namespace fectun
