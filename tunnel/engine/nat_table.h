// For `networks: endpoint`: presents a peer's flows as its NAT would, and maps the replies back.
#pragma once

#include <tsl/robin_map.h>

#include <map>
#include <memory>

#include "tunnel/engine/output.h"

namespace fectun {

class NatTable {
 public:
  // Both keys run from the peer to us. A mapping lasts while a flow, either way, holds it.
  struct Mapping : std::enable_shared_from_this<Mapping> {
    uint32_t peer = 0;
    FlowKey original;
    FlowKey presented;
  };
  using Handle = std::shared_ptr<const Mapping>;

  // Rules see the port that the application chose, even where the mapping had to move it.
  static FlowKey key_for_rules(FlowKey reply, const Mapping* mapping) {
    if (mapping != nullptr) reply.destination.port = mapping->original.source.port;
    return reply;
  }

  NatTable(Output& output, uint64_t hash_seed)
      : output_(output), by_reply_(0, FlowKeyHash{hash_seed}) {}

  // Keeps the source port unless another has it. Null if no port is free.
  Handle map(uint32_t peer, const FlowKey& original, const Address& outer);
  const Mapping* find_reply(const FlowKey& reply) const;
  bool empty() const { return by_reply_.empty(); }
  // Moves a mapping to another port, because a host without fectun turned out to be using it.
  bool move_aside(const FlowKey& reply);

 private:
  // The holder of a presented address and port.
  struct Binding {
    uint32_t peer;
    Endpoint source;
    size_t users;
  };

  bool bind(Mapping& mapping, Endpoint wanted);
  void unbind(const Mapping& mapping);

  Output& output_;
  tsl::robin_map<FlowKey, Mapping*, FlowKeyHash> by_reply_;
  std::map<std::pair<uint32_t, FlowKey>, Mapping*> by_original_;
  std::map<Endpoint, Binding> bindings_;
};

}  // namespace fectun
