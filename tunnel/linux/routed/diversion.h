// Keeps the kernel's table, rules and routes diverting exactly the traffic that the engine wants.
// Its calls can be slow. Everything that it sets up goes when it does.
#pragma once

#include "tunnel/linux/nft/table.h"
#include "tunnel/linux/routed/routing.h"
#include "tunnel/linux/routed/ruleset.h"

namespace fectun {

struct RoutedChanges {
  std::map<uint32_t, bool> peers;                      // whether each is captured
  std::map<FlowKey, std::optional<uint32_t>> replies;  // the peer behind NAT that each answers

  bool empty() const { return peers.empty() && replies.empty(); }
};

// It leaves the host alone until the policy, or a peer, needs it.
class Diversion {
 public:
  Diversion(const TunDevice& tun, const FileDescriptor& tunnel_socket);

  // One transaction, so that no packet slips between two policies. Throws UserError, and then
  // leaves the old one in force.
  void apply_policy(std::shared_ptr<const Roster> roster);
  // Its cost grows only with the changes. Throws UserError; the next call then tries all again.
  void change(const RoutedChanges& changes);
  // From now on, it captures only what must not go directly.
  void stop();
  // Returns whether it had to undo another program's change.
  bool repair();

  bool is_in_place() const { return ruleset_.has_value(); }
  uint32_t netlink_port() const { return routing_ ? routing_->netlink_port() : 0; }
  // Replies to ports that hosts without fectun turn out to use. Ask about twice a second.
  std::vector<FlowKey> find_contested();

 private:
  void install(const Roster& roster, const Captured& captured);
  void set_peer(uint32_t peer, bool captured, Captured& removed, Captured& added);
  void set_reply(const FlowKey& reply, std::optional<uint32_t> peer, Captured& removed,
                 Captured& added);

  const TunDevice& tun_;
  const FileDescriptor& tunnel_socket_;
  std::optional<Routing> routing_;
  nft::Table table_;
  nft::Table check_table_;
  std::optional<Ruleset> ruleset_;
  std::shared_ptr<const Roster> roster_;
  Captured captured_;
  // Whether or not their peers are captured.
  std::map<FlowKey, uint32_t> peer_of_reply_;
  std::set<std::pair<uint32_t, FlowKey>> replies_by_peer_;
  bool gateway_ = false;
  bool stale_ = false;
  bool stopping_ = false;
  std::map<FlowKey, uint64_t> contested_;
};

}  // namespace fectun
