#include "cli/peers.h"

#include <fmt/format.h>
#include <unistd.h>

#include <filesystem>
#include <nlohmann/json.hpp>

#include "cli/files.h"
#include "tunnel/policy/editor.h"
#include "tunnel/policy/loader.h"
#include "tunnel/policy/values.h"
#include "tunnel/policy/yaml_tree.h"

namespace fectun::cli {
namespace {

constexpr std::string_view kHowToApply = "If fectun is running, apply it with: fectun reload";

// The loader would find these too, but at lines that the unchanged file does not have.
void refuse_clash(const Policy& policy, const PeerPolicy& added) {
  for (const PeerPolicy& peer : policy.peers) {
    const std::string name = quote(peer.name);
    if (peer.has_key(added.public_keys.front()))
      throw UserError(fmt::format("{} is already a peer, with this key", name));
    if (peer.name == added.name)
      throw UserError(fmt::format("another peer is called {}; choose another name", name));
    for (const Network& theirs : peer.networks) {
      for (const Network& ours : added.networks) {
        if (theirs.contains(ours) || ours.contains(theirs))
          throw UserError(
              fmt::format("{} overlaps {} of peer {}", ours.text(), theirs.text(), name));
      }
    }
  }
}

// Two laptops on different LANs may well have one address. Probes tell their calls apart.
bool give_way(const Policy& policy, PeerPolicy& added) {
  const std::optional<Address> address =
      added.endpoints.size() == 1 ? Address::parse(added.endpoints[0].host) : std::nullopt;
  if (!address || !address->is_private() ||
      added.networks != std::vector{Network::host(*address)} ||
      std::ranges::none_of(policy.peers,
                           [&](const PeerPolicy& peer) { return peer.owns(*address); })) {
    return false;
  }
  added.endpoints.clear();
  added.networks.clear();
  added.behind_nat = true;
  return true;
}

// Saves what edit(text, policy) returns, or else nothing.
template <typename Edit>
void edit_policy(const std::string& path, Edit edit) {
  const FileDescriptor lock = lock_file(path);
  const std::string content = read_file(path, kMaxPolicySize, "the policy");
  const Policy before = load_policy(path, content).policy;
  std::string edited;
  try {
    edited = edit(content, before);
    if (edited.size() > kMaxPolicySize)
      throw UserError(
          fmt::format("the policy would be over the limit of {} bytes", kMaxPolicySize));
  } catch (const UserError& error) {
    throw UserError(fmt::format("{}\n{} is unchanged", error.what(), printable(path)));
  }
  replace_file(path, content, edited);
}

std::vector<Rule> relaying_rules(const PeerArguments& arguments, const std::string& relay) {
  std::vector<Rule> rules;
  if (arguments.relay) rules.push_back(meetings_rule(relay));
  if (arguments.relay_to.empty()) return rules;
  Rule& provider = rules.emplace_back();
  provider.name = "provider";
  provider.via = {relay};
  for (const std::string& network : arguments.relay_to)
    provider.networks.push_back(parse_option("--relay-to", network, parse_network).masked());
  return rules;
}

// A rule that already relays the same gets one more relay, since a second rule could never match.
std::string with_relaying(const std::string& path, const std::string& content, Rule rule) {
  Policy expected = load_policy(path, content).policy;
  std::vector<Rule>& rules = expected.rules;
  const size_t index = std::ranges::find_if(rules,
                                            [&](const Rule& each) {
                                              return !each.via.empty() && !each.exclude &&
                                                     each.traffic == rule.traffic &&
                                                     each.networks == rule.networks &&
                                                     each.ports.empty() && each.dscp.empty();
                                            }) -
                       rules.begin();
  std::string edited;
  if (index < rules.size()) {
    edited = with_relay_added(content, index, rule.via.front());
    rules[index].via.push_back(rule.via.front());
  } else {
    const std::string stem = rule.name;
    for (int number = 2; std::ranges::count(rules, rule.name, &Rule::name) > 0; ++number)
      rule.name = fmt::format("{}{}", stem, number);
    edited = with_rule_added(content, rules.emplace_back(rule));
  }
  Policy after = load_policy(path, edited).policy;
  // Where it is added to a list depends on how that is written.
  for (Policy* policy : {&expected, &after}) {
    for (Rule& each : policy->rules) std::ranges::sort(each.via);
  }
  if (after != expected) throw UserError("the policy's layout is unusual; add the rule by hand");
  return edited;
}

size_t index_of_peer(const Policy& policy, std::string_view name) {
  std::vector<std::string_view> names(policy.peers.size());
  std::ranges::transform(policy.peers, names.begin(), &PeerPolicy::name);
  const size_t index = std::ranges::find(names, name) - names.begin();
  if (index < names.size()) return index;
  throw UserError(fmt::format("no peer is called {}{}", quote(name),
                              names.empty() ? "; there are none" : suggest(name, names)));
}

// A rule that lost its only peer would match every peer, so the user decides.
void refuse_if_in_a_rule(const Policy& policy, std::string_view name) {
  for (const Rule& rule : policy.rules) {
    const bool is_relay = std::ranges::count(rule.via, name) > 0;
    if (is_relay || std::ranges::count(rule.peers, name) > 0) {
      throw UserError(fmt::format(
          "the rule {} names {}; first take the name out of its `{}`, or remove the rule",
          quote(rule.name), quote(name), is_relay ? "via" : "peers"));
    }
  }
  if (policy.relay && std::ranges::count(policy.relay->peers, name) > 0)
    throw UserError(
        fmt::format("`relay` names {}; first take the name out of its `peers`", quote(name)));
}

std::vector<std::string> key_texts(const PeerPolicy& peer) {
  std::vector<std::string> texts(peer.public_keys.size());
  std::ranges::transform(peer.public_keys, texts.begin(), encode_key);
  return texts;
}

void print_json(const Policy& policy) {
  nlohmann::ordered_json peers = nlohmann::ordered_json::array();
  for (const PeerPolicy& peer : policy.peers) {
    peers.push_back({{"name", peer.name},
                     {"public_keys", key_texts(peer)},
                     {"endpoints", endpoint_texts(peer)},
                     {"networks", network_texts(peer)},
                     {"when_down", name_of(peer.when_down)}});
  }
  fmt::print("{}\n", nlohmann::ordered_json{{"peers", peers}}.dump(
                         2, ' ', false, nlohmann::json::error_handler_t::replace));
}

void print_table(const Policy& policy) {
  const auto cell = [](const std::vector<std::string>& texts) {
    return texts.empty() ? "-" : fmt::format("{}", fmt::join(texts, ","));
  };
  std::vector<std::array<std::string, 4>> rows{{"NAME", "ENDPOINT", "NETWORKS", "PUBLIC KEY"}};
  for (const PeerPolicy& peer : policy.peers) {
    rows.push_back({printable(peer.name), cell(endpoint_texts(peer)), cell(network_texts(peer)),
                    cell(key_texts(peer))});
  }
  constexpr size_t kWidest = 40;
  std::array<size_t, 3> widths{};
  for (const auto& row : rows) {
    for (size_t column = 0; column < widths.size(); ++column)
      widths[column] = std::clamp(row[column].size(), widths[column], kWidest);
  }
  for (const auto& row : rows) {
    fmt::print("{:{}}  {:{}}  {:{}}  {}\n", row[0], widths[0], row[1], widths[1], row[2], widths[2],
               row[3]);
  }
}

}  // namespace

PeerPolicy make_peer(const PeerArguments& arguments, uint16_t default_port) {
  PeerPolicy peer;
  peer.name = trim(arguments.name);
  if (peer.name.empty() || !is_utf8(peer.name))
    throw UserError("the peer's name must be UTF-8 text, and not empty");
  if (peer.name.find('\0') != std::string::npos)
    throw UserError(quote(peer.name) + " has a zero byte, which no command line can hold");
  for (const std::string& key : arguments.public_keys)
    peer.public_keys.push_back(parse_option("--public-key", key, parse_public_key));
  for (const std::string& endpoint : arguments.endpoints) {
    if (endpoint.empty()) continue;
    peer.endpoints.push_back(parse_option(
        "--endpoint", endpoint, [&](auto text) { return parse_host_port(text, default_port); }));
  }
  peer.when_down =
      static_cast<WhenDown>(parse_option("--when-down", arguments.when_down, [](auto text) {
        return parse_choice(text, kWhenDownNames);
      }));
  peer.behind_nat =
      arguments.networks.size() == 1 && lower_case(arguments.networks[0]) == "endpoint";
  if (peer.behind_nat) return peer;
  for (const std::string& network : arguments.networks)
    peer.networks.push_back(parse_option("--networks", network, parse_network).masked());
  if (!peer.networks.empty()) return peer;
  for (const HostPort& endpoint : peer.endpoints) {
    const std::optional<Address> address = Address::parse(endpoint.host);
    if (address && !peer.owns(*address)) peer.networks.push_back(Network::host(*address));
  }
  if (peer.networks.empty()) {
    throw UserError(
        "--networks is needed: the addresses that calls go to there, or `endpoint` for a host "
        "behind NAT");
  }
  return peer;
}

Rule meetings_rule(const std::string& relay) {
  Rule rule;
  rule.name = "meetings";
  rule.traffic = Traffic::kMeetings;
  rule.via = {relay};
  return rule;
}

int peer_add(const std::string& policy_path, const PeerArguments& peer) {
  PeerPolicy added = make_peer(peer, kDefaultPort);
  const std::vector<Rule> rules = relaying_rules(peer, added.name);
  bool gave_way = false;
  edit_policy(policy_path, [&](const std::string& content, const Policy& before) {
    gave_way = give_way(before, added);
    refuse_clash(before, added);
    std::string edited = with_peer_added(content, added);
    Policy after = load_policy(policy_path, edited).policy;
    if (std::erase(after.peers, added) != 1 || after != before)
      throw UserError("the policy's layout is unusual; add the peer by hand");
    if (access(before.private_key_file.c_str(), R_OK) == 0 &&
        added.has_key(load_private_key(before.private_key_file).public_key)) {
      throw UserError("that is this host's own key; run this line at the other end");
    }
    for (const Rule& rule : rules) edited = with_relaying(policy_path, edited, rule);
    return edited;
  });
  fmt::print("Added the peer {} to {}\n", quote(added.name), printable(policy_path));
  if (peer.relay) fmt::print("Meetings go through it\n");
  if (!peer.relay_to.empty())
    fmt::print("All UDP to {} goes through it\n", fmt::join(peer.relay_to, ", "));
  fmt::print("{}\n", kHowToApply);
  if (gave_way) {
    fmt::print(stderr,
               "fectun: note: another peer has the same private address, so this one is "
               "listed with `networks: endpoint`, and is left to connect to this host\n");
  }
  return 0;
}

int peer_remove(const std::string& policy_path, const std::string& name) {
  edit_policy(policy_path, [&](const std::string& content, Policy expected) {
    const size_t index = index_of_peer(expected, trim(name));
    refuse_if_in_a_rule(expected, trim(name));
    expected.peers.erase(expected.peers.begin() + static_cast<ptrdiff_t>(index));
    std::string edited = with_peer_removed(content, index);
    Diagnostics diagnostics;
    const Policy after =
        parse_policy(edited, std::filesystem::absolute(policy_path).parent_path(), diagnostics);
    if (diagnostics.failed() || after != expected) {
      throw UserError(
          "the policy would change in other ways too, because of an anchor, an alias or an unusual "
          "layout; remove the peer by hand");
    }
    return edited;
  });
  fmt::print("Removed the peer {} from {}\n{}\n", quote(trim(name)), printable(policy_path),
             kHowToApply);
  return 0;
}

int peer_list(const std::string& policy_path, bool json) {
  const Policy policy = load_policy(policy_path).policy;
  if (json) {
    print_json(policy);
  } else if (policy.peers.empty()) {
    fmt::print(stderr, "fectun: note: there are no peers yet; add one with `fectun peer add`\n");
  } else {
    print_table(policy);
  }
  return 0;
}

}  // namespace fectun::cli
