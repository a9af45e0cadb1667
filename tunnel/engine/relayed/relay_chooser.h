// Decides at a flow's first packet whether it is relayed, and by which relay.
#pragma once

#include <functional>
#include <map>

#include "tunnel/engine/relay/port_ledger.h"
#include "tunnel/engine/relayed/relay_client.h"

namespace fectun {

// The client for the peer with that id, which the next poll attends to.
using RelayClients = std::function<RelayClient&(uint32_t peer, Time now)>;

class RelayChooser {
 public:
  struct Choice {
    const Rule* rule = nullptr;  // null if none names the flow
    const Rule* provider = nullptr;
    std::optional<uint32_t> relay{};  // if it is to be relayed
    RelayCause cause{};               // if not
  };

  RelayChooser(SiteContext& context, const PortLedger& ports, const RelayClients& clients)
      : context_(context), ports_(ports), clients_(clients) {}

  // `socket` may be new, and have no flows.
  Choice choose(const Candidate& first, const RelayedSocket& socket, Time now);
  // The relay has brought no answer, and the direct path has.
  void avoid(const RelayedFlow& flow, Time now);
  void forget_avoided() { avoided_.clear(); }
  // Whether an unanswered flow's far end is known to accept the relay.
  bool accepts_relay(const RelayedFlow& flow) const;
  // The SIP flow that decides the way for that socket's flows of that rule; null if there is none.
  const RelayedFlow* registration_with(const std::string& provider,
                                       const RelayedSocket& socket) const;

 private:
  std::optional<RelayCause> obstacle(const Candidate& first, const RelayedSocket& socket,
                                     const Rule* provider, Time now);
  bool is_peers(const Address& address) const;
  bool is_avoided(const Address& address, Time now) const;
  void choose_relay(Choice& choice, const std::vector<uint32_t>& relays, uint32_t device, Time now);

  SiteContext& context_;
  const PortLedger& ports_;
  const RelayClients& clients_;
  std::map<Network, Time> avoided_;  // until when
};

}  // namespace fectun
