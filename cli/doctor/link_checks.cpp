// Whether each link reaches the peers, and would let a call through when another fails.
#include <fmt/core.h>
#include <net/if.h>

#include "cli/doctor/examination.h"
#include "cli/doctor/filter_trial.h"
#include "tunnel/base/text.h"
#include "tunnel/linux/own_address.h"

namespace fectun::cli {
namespace {

constexpr size_t kMostCallsTried = 4;

bool works(const Json& link) {
  const std::string state = text_of(link, "state");
  return state == "active" || state == "standby";
}

bool filters_strictly(const std::string& device) {
  return std::max(read_sysctl("net/ipv4/conf/all/rp_filter"),
                  read_sysctl(fmt::format("net/ipv4/conf/{}/rp_filter", device))) == 1;
}

std::string remedy_for_rp_filter(const std::string& device) {
  return fmt::format("run: sysctl -w net/ipv4/conf/{}/rp_filter=2", printable(device));
}

void explain_dead_link(Examination& exam, const Json& link, const std::string& peer) {
  const std::string device = link.at("device");
  const std::string state = text_of(link, "state");
  const auto report = [&](const std::string& cause, const std::string& remedy) {
    exam.problem("link", fmt::format("{} cannot reach {}: {}", quote(device), peer, cause), remedy);
  };
  if (state == "absent") {
    report("there is no such device",
           "plug it in, or mend its name under `links`; `ip link` lists them");
  } else if (state == "no_carrier") {
    report("it is down, or has no carrier", "connect it");
  } else if (state == "misrouted") {
    report("what is sent for it leaves by another device",
           fmt::format("keep UDP from port {} out of the rules that mark or redirect it",
                       exam.policy.listen_port));
  } else if (state == "no_address") {
    report("it has no address of the family of the peer's endpoint",
           "give it one, or give the peer a second endpoint, of the family that the link has");
  } else if (std::ranges::count(find_uplinks(), device) == 0) {
    report(
        "it has no default route",
        fmt::format("run: ip route add default via GATEWAY dev {} metric 900", printable(device)));
  } else if (filters_strictly(device) && endpoint_of(link, "endpoint").address.is_v4()) {
    report("its strict rp_filter drops what comes back", remedy_for_rp_filter(device));
  } else {
    report("no answer comes by it",
           fmt::format(
               "check that it is online, and that firewalls here and on its way let UDP port {} "
               "through on that device too",
               exam.policy.listen_port));
  }
}

void check_reach(Examination& exam, const Json& peer) {
  const std::string name = quote(peer.at("name").get<std::string>());
  const Json& links = peer.at("links");
  // Where both ends have several, a link needs only one of its paths.
  std::set<std::pair<const char*, std::string>> settled;
  const std::array ends{"device", "peer_device"};
  for (const Json& link : links) {
    for (const char* end : ends) {
      if (works(link) || link.at("state") == "at_limit" || link.at(end).is_null())
        settled.insert({end, text_of(link, end)});
    }
  }
  for (const Json& link : links) {
    if (settled.insert({ends[0], text_of(link, ends[0])}).second)
      explain_dead_link(exam, link, name);
    if (settled.insert({ends[1], text_of(link, ends[1])}).second) {
      exam.note("peer's link",
                fmt::format("{} does not answer by its {}", name, quote(text_of(link, ends[1]))),
                "run `fectun doctor` there");
    }
  }
}

// The headers of calls from the peers as they arrive: real ones, or else one that a rule would
// name.
std::set<FlowKey> calls_to_try(const Examination& exam) {
  std::set<FlowKey> calls;
  for (const Json& peer : exam.status.at("peers")) {
    for (const Json& flow : peer.at("flows")) {
      if (text_of(flow, "direction") == "in" && flow.at("relayed") == false &&
          calls.size() < kMostCallsTried)
        calls.insert({endpoint_of(flow, "source"), endpoint_of(flow, "destination")});
    }
  }
  const auto rule = std::ranges::find_if(exam.policy.rules, [](const Rule& each) {
    return each.via.empty() && !each.exclude && !each.ports.empty();
  });
  const std::optional<OwnAddress> own = find_own_address();
  for (const Json& peer : exam.status.at("peers")) {
    if (!calls.empty() || rule == exam.policy.rules.end() || !own || text_of(peer, "state") != "up")
      continue;
    const Endpoint source{endpoint_of(peer, "endpoint").address, rule->ports[0].first};
    if (source.address.is_v4() == own->address.is_v4())
      calls.insert({source, {own->address, source.port}});
  }
  return calls;
}

struct Outcome {
  std::string device;
  Funnel inward;
  std::optional<bool> may_leave;
};

// A filter matters only if the call passes by some other link.
void compare(Examination& exam, const FlowKey& call, const std::vector<Outcome>& outcomes,
             std::set<std::string>& named) {
  const bool enters =
      std::ranges::any_of(outcomes, [](const Outcome& each) { return each.inward.allowed > 0; });
  const bool leaves = std::ranges::count(outcomes, true, &Outcome::may_leave) > 0;
  for (const auto& [device, inward, may_leave] : outcomes) {
    const bool kept_out = enters && inward.arrived > 0 && inward.allowed == 0;
    if ((!kept_out && !(leaves && may_leave == false)) || !named.insert(device).second) continue;
    const FlowKey key = kept_out ? call : call.reversed();
    const std::string fate =
        fmt::format("would drop {} > {} on {}, so the call would end with its own link",
                    key.source.text(), key.destination.text(), quote(device));
    if (!kept_out) {
      exam.problem("firewall", "the output chain " + fate, "let calls leave by that device too");
    } else if (inward.routed > 0) {
      exam.problem("firewall", "the input or forward chain " + fate,
                   "admit calls from that device too");
    } else if (filters_strictly(device) && call.source.address.is_v4()) {
      exam.problem("rp_filter", "a strict rp_filter " + fate, remedy_for_rp_filter(device));
    } else {
      exam.problem("firewall", "the prerouting chain " + fate,
                   "admit calls from that device too; a reverse-path test (fib, rpfilter) must be "
                   "a loose one");
    }
  }
}

void note_missing_family(Examination& exam, const LinkPolicy& link, const FlowKey& call) {
  exam.note(
      "link's family",
      fmt::format("{} has no IPv{} address, so such calls outlast an outage of their own link, "
                  "but maybe not its being unplugged",
                  quote(link.device), call.source.address.is_v4() ? 4 : 6),
      "give it one, or make calls in a family that all links have");
}

void check_filters(Examination& exam) {
  FilterTrial trial;
  std::set<std::string> named;
  for (const FlowKey& call : calls_to_try(exam)) {
    std::vector<Outcome> outcomes;
    for (const LinkPolicy& link : exam.policy.links) {
      const auto own = std::ranges::find_if(exam.local, [&](const LocalAddress& each) {
        return each.interface == link.device && each.address.is_v4() == call.source.address.is_v4();
      });
      const uint32_t device = if_nametoindex(link.device.c_str());
      if (own == exam.local.end()) {
        if (device != 0 && named.insert(link.device).second) note_missing_family(exam, link, call);
        continue;
      }
      outcomes.push_back(
          {link.device, trial.arrive(call, device),
           trial.may_leave({{own->address, call.destination.port}, call.source}, device)});
    }
    compare(exam, call, outcomes, named);
  }
}

}  // namespace

void check_links(Examination& exam) {
  for (const Json& peer : exam.status.at("peers")) {
    if (text_of(peer, "state") == "up") check_reach(exam, peer);
  }
  if (exam.policy.links.size() < 2) return;
  try {
    check_filters(exam);
  } catch (const UserError& error) {
    exam.note("filters", fmt::format("cannot be tried on the links ({})", error.what()),
              "run this with sudo");
  }
}

}  // namespace fectun::cli
