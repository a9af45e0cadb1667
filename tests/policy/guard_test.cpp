// Which addresses the guard covers.
#include "tunnel/policy/guard.h"

#include <gtest/gtest.h>

#include <random>

#include "tunnel/policy/values.h"

namespace fectun {
namespace {

Policy with_peer(const char* network, WhenDown when_down, bool direct) {
  Policy policy;
  policy.rules.emplace_back();
  policy.peers.push_back(
      {"far", {PublicKey{1}}, {}, {parse_network(network)}, false, when_down, direct});
  return policy;
}

Guard guard_of(const Policy& policy, std::set<Lan> lans = {}) {
  Guard guard;
  guard.set_policy(policy);
  guard.set_lans(std::move(lans));
  return guard;
}

bool covers(const Guard& guard, const char* destination) {
  const FlowKey key{{}, {*Address::parse(destination), 10000}};
  return guard.covers(key, key, 0);
}

TEST(GuardedNetworks, AreThePeersLessThisHostsLansWhateverTheirShapes) {
  std::mt19937 dice(1);
  for (int round = 0; round < 300; ++round) {
    const bool v4 = round % 2 == 0;
    const auto any_address = [&] {
      Address address = *Address::parse(v4 ? "10.0.0.0" : "fd00::");
      address.octets[15] = static_cast<uint8_t>(dice());
      return address;
    };
    const auto any_network = [&] {
      return Network{any_address(), (v4 ? 24 : 120) + static_cast<int>(dice() % 9)}.masked();
    };
    const Network network = any_network();
    const std::set<Lan> lans{{any_network()}, {any_network()}};
    const Guard guard = guard_of(with_peer(network.text().c_str(), WhenDown::kBypass, false), lans);
    for (int tried = 0; tried < 100; ++tried) {
      const Address address = any_address();
      const bool is_ours =
          std::ranges::any_of(lans, [&](const Lan& lan) { return lan.network.contains(address); });
      ASSERT_EQ(covers(guard, address.text().c_str()), network.contains(address) && !is_ours);
    }
  }
}

TEST(GuardedNetworks, ARouteToAnInnerLanIsSparedUnlessItMayLeadToThePeer) {
  const std::set<Lan> lans{{parse_network("10.3.0.0/24"), false}};
  EXPECT_FALSE(
      covers(guard_of(with_peer("10.0.0.0/8", WhenDown::kBypass, false), lans), "10.3.0.1"));
  EXPECT_TRUE(
      covers(guard_of(with_peer("10.3.0.0/24", WhenDown::kBypass, false), lans), "10.3.0.1"));
  EXPECT_TRUE(covers(guard_of(with_peer("10.0.0.0/8", WhenDown::kDrop, true), lans), "10.3.0.1"));
  EXPECT_FALSE(covers(guard_of(with_peer("10.0.0.0/8", WhenDown::kDrop, false), lans), "10.3.0.1"));
}

TEST(GuardedNetworks, ADroppedPeerOnThisHostsLanIsGuardedThere) {
  Guard guard =
      guard_of(with_peer("10.3.0.8/30", WhenDown::kDrop, true), {{parse_network("10.3.0.0/24")}});
  EXPECT_TRUE(covers(guard, "10.3.0.9"));
  guard.learn({"far", false, {*Address::parse("10.3.0.8")}, true}, {});
  EXPECT_TRUE(covers(guard, "10.3.0.9"));
  guard.learn({"far", false, {*Address::parse("192.0.2.1")}, true}, {});
  EXPECT_FALSE(covers(guard, "10.3.0.9"));
  EXPECT_TRUE(covers(guard, "192.0.2.1"));
}

TEST(GuardsMemory, WhatAPeerAsksOutlastsItsRenamingAndEndsWithIt) {
  Policy policy = with_peer("0.0.0.0/0", WhenDown::kBypass, true);
  Guard guard = guard_of(policy);
  EXPECT_TRUE(guard.is_empty());
  guard.learn({"far", true}, {});
  policy.peers[0].name = "renamed";
  guard.set_policy(policy);
  EXPECT_TRUE(covers(guard, "10.0.0.1"));
  EXPECT_FALSE(covers(guard, "224.0.0.251"));
  policy.peers.clear();
  guard.set_policy(policy);
  EXPECT_TRUE(guard.is_empty());
}

TEST(GuardsMemory, AFlowIsKeptForAsLongAsItIsUsed) {
  Guard guard = guard_of(with_peer("10.0.0.0/8", WhenDown::kDrop, true));
  const FlowKey used{{{}, 1}, {}};
  const FlowKey idle{{{}, 2}, {}};
  for (const FlowKey& flow : {used, idle}) guard.learn({.peer = "far", .flow = flow}, {});
  guard.forget_flows({used}, Time(29min));
  EXPECT_EQ(guard.flows().size(), 2U);
  guard.forget_flows({}, Time(31min));
  EXPECT_EQ(guard.flows(), std::set{used});
}

}  // namespace
}  // namespace fectun
