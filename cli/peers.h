// A peer, between the command line and the policy.
#pragma once

#include "cli/commands.h"

namespace fectun::cli {

// Without networks, a peer stands for its endpoints' addresses. Throws UserError.
PeerPolicy make_peer(const PeerArguments& arguments, uint16_t default_port);

Rule meetings_rule(const std::string& relay);

// Both take a PeerPolicy or an Introduction, and give what the flag of that name would take.
std::vector<std::string> endpoint_texts(const auto& host) {
  std::vector<std::string> texts(host.endpoints.size());
  std::ranges::transform(host.endpoints, texts.begin(), &HostPort::text);
  return texts;
}

std::vector<std::string> network_texts(const auto& host) {
  if (host.behind_nat) return {"endpoint"};
  std::vector<std::string> texts(host.networks.size());
  std::ranges::transform(host.networks, texts.begin(), &Network::text);
  return texts;
}

}  // namespace fectun::cli
