#include "tunnel/engine/status/status.h"

#include <fmt/format.h>

#include "tunnel/base/text.h"
#include "tunnel/wire/messages.h"

namespace fectun {

std::string_view name_of(PeerState state) {
  constexpr auto kNames = std::to_array<std::string_view>({"waiting", "connecting", "up", "down"});
  return kNames[static_cast<size_t>(state)];
}

std::string_view name_of(LinkState state) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"active", "standby", "down", "absent", "no_carrier", "no_address"});
  return kNames[static_cast<size_t>(state)];
}

std::string describe_other_version(uint8_t version) {
  return version < wire::kVersion
             ? "it runs an older release, which this one cannot talk to: upgrade fectun on the peer"
             : "it runs a newer release, which this one cannot talk to: upgrade fectun on this "
               "host";
}

std::string_view name_of(BypassReason cause) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"peer_down", "proving", "unanswered", "slower", "lossier", "other_device", "ipsec",
       "refused", "over_limit", "link_down"});
  return kNames[static_cast<size_t>(cause)];
}

std::string DirectFlow::reason() const {
  switch (cause) {
    case BypassReason::kPeerDown:
      return "the peer is not up";
    case BypassReason::kProving:
      return "its probes are on their way";
    case BypassReason::kUnanswered:
      return "its probes do not reach the peer's daemon";
    case BypassReason::kSlower:
      return "the tunnel is slower than the direct path";
    case BypassReason::kLossier:
      return "the tunnel lost more than the direct path";
    case BypassReason::kOtherDevice:
      return "it leaves by another device than the tunnel";
    case BypassReason::kLinkDown:
      return "the tunnel does not work on the link that it takes";
    case BypassReason::kIpsec:
      return "IPsec encrypts it before it reaches the device";
    case BypassReason::kRefused:
      return fmt::format("the peer refuses it: {}", describe(verdict));
    case BypassReason::kOverLimit:
      return "this end is at its limit of flows (max_flows)";
  }
  return "";
}

std::string_view name_of(wire::Verdict verdict) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"accepted", "not_in_policy", "wrong_source", "over_limit", "unproven", "moved",
       "other_device", "harmful", "excluded", "needs_proof"});
  const auto index = static_cast<size_t>(verdict);
  return index < kNames.size() ? kNames[index] : "unknown";
}

std::string_view describe(wire::Verdict verdict) {
  switch (verdict) {
    case wire::Verdict::kAccepted:
      return "accepted";
    case wire::Verdict::kNotInPolicy:
      return "no rule at the receiving end protects it";
    case wire::Verdict::kWrongSource:
      return "its source is outside the sender's networks at the receiving end";
    case wire::Verdict::kOverLimit:
      return "the receiving end is at its limit of flows or memory";
    case wire::Verdict::kUnproven:
      return "the receiving end has no proof of how it arrives without fectun";
    case wire::Verdict::kMoved:
      return "it now arrives with other headers, and must be proven afresh";
    case wire::Verdict::kOtherDevice:
      return "it arrives by another device than the tunnel";
    case wire::Verdict::kHarmful:
      return "the tunnel lost more than the direct path, in the other direction";
    case wire::Verdict::kExcluded:
      return "a rule at the receiving end excludes it";
    case wire::Verdict::kNeedsProof:
      return "only the sending end's policy says `direct: false`, and both must";
  }
  return "for a reason that this version does not know";
}

std::string FlowStatus::disagreement() const {
  if (verdict != wire::Verdict::kAccepted) return fmt::format("refused: {}", describe(verdict));
  if (!peer_terms) return "";
  std::vector<std::string> differences;
  const auto compare = [&](std::string_view what, const auto& here, const auto& there) {
    if (here != there)
      differences.push_back(fmt::format("{} is {} here, {} there", what, here, there));
  };
  const auto budget = [](const wire::Terms& of) {
    return fmt::format("{}ms", to_milliseconds(of.budget));
  };
  compare("scheme", name_of(terms.scheme), name_of(peer_terms->scheme));
  compare("budget", budget(terms), budget(*peer_terms));
  compare("delivery", name_of(terms.delivery), name_of(peer_terms->delivery));
  return fmt::format("{}", fmt::join(differences, "; "));
}

std::string FlowStatus::summary() const {
  return fmt::format("{} flow {} > {} (rule {}) ended: {}, {} lost, {} saved, {:.1f}% overhead",
                     outbound ? "outbound" : "inbound", key.source.text(), key.destination.text(),
                     quote(rule), count_of(counters.packets, "packet"), counters.lost_before_repair,
                     counters.saved(),
                     100.0 * static_cast<double>(counters.repair_bytes) /
                         static_cast<double>(std::max<uint64_t>(counters.payload_bytes, 1)));
}

}  // namespace fectun
