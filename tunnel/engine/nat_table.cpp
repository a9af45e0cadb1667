#include "tunnel/engine/nat_table.h"

namespace fectun {
namespace {

constexpr int kAttempts = 256;

// An even step keeps RTP even and its RTCP next to it; this one visits every such port.
uint16_t next_port(uint16_t port) {
  return static_cast<uint16_t>(1024 + (port + 1018) % (65536 - 1024));
}

}  // namespace

NatTable::Handle NatTable::map(uint32_t peer, const FlowKey& original, const Address& outer) {
  if (const auto found = by_original_.find({peer, original}); found != by_original_.end()) {
    return found->second->shared_from_this();
  }
  auto mapping = std::make_unique<Mapping>();
  mapping->peer = peer;
  mapping->original = original;
  if (!bind(*mapping, {outer, original.source.port})) return nullptr;
  by_original_[{peer, original}] = mapping.get();
  return std::shared_ptr<Mapping>(mapping.release(), [this](Mapping* ended) {
    const std::unique_ptr<Mapping> owner(ended);
    by_original_.erase({ended->peer, ended->original});
    unbind(*ended);
  });
}

const NatTable::Mapping* NatTable::find_reply(const FlowKey& reply) const {
  if (by_reply_.empty()) return nullptr;
  const auto found = by_reply_.find(reply);
  return found == by_reply_.end() ? nullptr : found->second;
}

bool NatTable::move_aside(const FlowKey& reply) {
  const auto found = by_reply_.find(reply);
  if (found == by_reply_.end()) return false;
  Mapping& mapping = *found->second;
  const Mapping before = mapping;
  if (!bind(mapping, {reply.destination.address, next_port(reply.destination.port)})) return false;
  unbind(before);
  return true;
}

bool NatTable::bind(Mapping& mapping, Endpoint wanted) {
  for (int attempt = 0; attempt < kAttempts; ++attempt, wanted.port = next_port(wanted.port)) {
    Binding& binding =
        bindings_.try_emplace(wanted, mapping.peer, mapping.original.source, 0).first->second;
    if (binding.peer != mapping.peer || binding.source != mapping.original.source) continue;
    ++binding.users;
    mapping.presented = {wanted, mapping.original.destination};
    by_reply_[mapping.presented.reversed()] = &mapping;
    output_.reply_changed(mapping.presented.reversed());
    return true;
  }
  return false;
}

void NatTable::unbind(const Mapping& mapping) {
  by_reply_.erase(mapping.presented.reversed());
  const auto binding = bindings_.find(mapping.presented.source);
  if (--binding->second.users == 0) bindings_.erase(binding);
  output_.reply_changed(mapping.presented.reversed());
}

}  // namespace fectun
