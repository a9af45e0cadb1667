#include <fmt/core.h>

#include "tunnel/base/text.h"
#include "tunnel/daemon/snapshot.h"

namespace fectun {
namespace {

using Counters = PeerCounters;

constexpr auto kPeerCounters = std::to_array<CounterInfo>({
    {"handshakes", &Counters::handshakes, "Handshakes completed"},
    {"datagrams_sent", &Counters::datagrams_sent, "Tunnel datagrams sent"},
    {"datagrams_received", &Counters::datagrams_received, "Authentic tunnel datagrams received"},
    {"wire_sent_bytes", &Counters::wire_bytes_sent, "Bytes sent, with IP and UDP headers"},
    {"wire_received_bytes", &Counters::wire_bytes_received,
     "Bytes received, with IP and UDP headers"},
    {"packets_sent", &Counters::packets_sent, "Application packets sent through the tunnel"},
    {"payload_sent_bytes", &Counters::payload_bytes_sent,
     "Application bytes sent through the tunnel"},
    {"parity_sent_bytes", &Counters::parity_bytes_sent, "Parity bytes sent"},
    {"resent_bytes", &Counters::resent_bytes, "Application bytes sent again"},
    {"packets_bypassed", &Counters::packets_bypassed, "Captured packets sent on the direct path"},
    {"packets_dropped", &Counters::packets_dropped,
     "Captured packets that could take neither the tunnel nor the direct path"},
    {"packets_expected", &Counters::packets_expected,
     "Packets that the peer is known to have sent"},
    {"packets_arrived", &Counters::packets_arrived, "Packets that arrived at the first attempt"},
    {"packets_delivered", &Counters::packets_delivered,
     "Packets delivered, repaired ones included"},
    {"packets_discarded", &Counters::packets_discarded,
     "Packets that arrived or were repaired, but were too old or could not be written"},
    {"repaired_by_parity", &Counters::repaired_by_parity, "Packets rebuilt from parity"},
    {"repaired_by_resending", &Counters::repaired_by_resending, "Packets saved by a copy"},
    {"flows_refused", &Counters::flows_refused, "Refusals of flows from the peer"},
    {"over_limit", &Counters::over_limit, "Refusals at a limit of flows, memory or fragments"},
    {"malformed_frames", &Counters::malformed_frames, "Authentic frames that could not be read"},
    {"congestion_backoffs", &Counters::congestion_backoffs,
     "Times that repair bytes were withheld"},
    {"probes_sent", &Counters::probes_sent, "Probes sent on the direct path"},
    {"probes_answered", &Counters::probes_answered, "Probes that the peer answered"},
    {"probes_caught", &Counters::probes_caught, "Probes from the peer that arrived"},
    {"proofs_lapsed", &Counters::proofs_lapsed,
     "Times that a flow went direct for want of answers"},
    {"strangers_ignored", &Counters::strangers_ignored,
     "Packets at its relayed ports from addresses that it has not sent to"},
});

// The format has an escape for a line end, but none for other control characters.
std::string label_value(std::string_view text) {
  const size_t end = text.find('\n');
  std::string escaped;
  for (const char character : printable(text.substr(0, end))) {
    if (character == '\\' || character == '"') escaped += '\\';
    escaped += character;
  }
  return end == std::string_view::npos ? escaped
                                       : escaped + "\\n" + label_value(text.substr(end + 1));
}

std::string heading(std::string_view name, std::string_view help) {
  return fmt::format("# HELP fectun_{0} {1}.\n# TYPE fectun_{0} {2}\n", name, help,
                     name.ends_with("_total") ? "counter" : "gauge");
}

std::string link_metrics(const std::vector<PeerStatus>& peers) {
  std::string text;
  const auto add = [&](const std::string& name, std::string_view help, auto value) {
    text += heading("link_" + name, help);
    for (const PeerStatus& peer : peers) {
      for (const LinkStatus& link : peer.links) {
        text += fmt::format(
            "fectun_link_{}{{peer=\"{}\",device=\"{}\",peer_device=\"{}\",path=\"{}\"}} {}\n", name,
            label_value(peer.name), label_value(link.device), label_value(link.peer_device),
            link.path ? std::to_string(*link.path) : "", std::invoke(value, link));
      }
    }
  };
  const auto count = [&](const char* name, std::string_view help, uint64_t LinkCounters::* member) {
    add(name, help, [&](const LinkStatus& link) { return link.counters.*member; });
  };
  add("up", "Whether the peer answers by this link", [](const LinkStatus& link) {
    return int{link.state == LinkState::kActive || link.state == LinkState::kStandby};
  });
  add("active", "Whether it carries new packets",
      [](const LinkStatus& link) { return int{link.state == LinkState::kActive}; });
  add("metered", "Whether either end lists it as metered",
      [](const LinkStatus& link) { return int{link.metered}; });
  add("congested", "Whether repair bytes are being withheld from it",
      [](const LinkStatus& link) { return int{link.congested}; });
  add("round_trip_seconds", "Its smoothed round trip",
      [](const LinkStatus& link) { return to_seconds(link.round_trip.value_or(0s)); });
  add("path_mtu_bytes", "The largest datagram in use on it", &LinkStatus::path_mtu);
  count("sent_bytes_total", "Bytes sent, with IP and UDP headers", &LinkCounters::bytes_sent);
  count("received_bytes_total", "Bytes received, with IP and UDP headers",
        &LinkCounters::bytes_received);
  count("datagrams_settled_total", "Datagrams sent whose fate is known",
        &LinkCounters::datagrams_settled);
  count("datagrams_lost_total", "Those of them that were lost", &LinkCounters::datagrams_lost);
  count("packets_saved_total", "Packets that only this link brought in time",
        &LinkCounters::packets_saved);
  return text;
}

std::string monthly_metrics(const std::vector<MonthlyUse>& links) {
  std::string used =
      heading("link_month_used_bytes", "What fectun has sent and received this month");
  std::string limits = heading("link_monthly_limit_bytes", "Its monthly_limit");
  for (const auto& [link, bytes, allowance] : links) {
    const std::string label = fmt::format("{{device=\"{}\"}}", label_value(link.device));
    used += fmt::format("fectun_link_month_used_bytes{} {}\n", label, bytes);
    limits += fmt::format("fectun_link_monthly_limit_bytes{} {}\n", label, link.monthly_limit);
  }
  return used + limits;
}

}  // namespace

std::span<const CounterInfo> peer_counter_infos() {
  return kPeerCounters;
}

std::string to_prometheus(const Snapshot& snapshot) {
  std::string text = heading("info", "The version and the I/O back end");
  text += fmt::format("fectun_info{{version=\"{}\",io=\"{}\"}} 1\n", FECTUN_VERSION,
                      name_of(snapshot.io));
  const auto for_daemon = [&](std::string_view name, std::string_view help, auto value) {
    text += heading(name, help) + fmt::format("fectun_{} {}\n", name, value);
  };
  for_daemon("datagrams_rejected_total", "Datagrams that were forged, replayed or malformed",
             snapshot.engine.datagrams_rejected);
  for_daemon("handshakes_throttled_total", "Handshakes ignored at the rate limit",
             snapshot.engine.handshakes_throttled);
  for_daemon("send_errors_total", "Datagrams that the kernel refused to send",
             snapshot.send_errors);
  for_daemon("malformed_packets_total", "Captured packets with a bad length or checksum",
             snapshot.malformed_packets);
  for_daemon("orphaned_packets_total", "Captured packets dropped after their flow or peer had gone",
             snapshot.engine.orphaned_packets);
  for_daemon("fragment_evictions_total", "Incomplete captured packets dropped at the limit",
             snapshot.fragment_evictions);
  for_daemon("routing_repairs_total", "Times that fectun's device was put right",
             snapshot.routing_repairs);
  for_daemon("strained", "Whether calls go directly because the daemon is short of CPU",
             int{snapshot.engine.is_strained});
  for_daemon("loop_longest_pause_seconds",
             "The longest that packets were left waiting, in the last minute",
             to_seconds(snapshot.longest_pause));

  const auto for_peers = [&](const std::string& name, std::string_view help, auto value) {
    text += heading("peer_" + name, help);
    for (const PeerStatus& peer : snapshot.engine.peers) {
      text += fmt::format("fectun_peer_{}{{peer=\"{}\"}} {}\n", name, label_value(peer.name),
                          std::invoke(value, peer));
    }
  };
  for_peers("up", "Whether the peer answers",
            [](const PeerStatus& peer) { return int{peer.state == PeerState::kUp}; });
  for_peers("congested", "Whether repair bytes are being withheld",
            [](const PeerStatus& peer) { return int{peer.congested}; });
  for_peers("round_trip_seconds", "The smoothed round trip",
            [](const PeerStatus& peer) { return to_seconds(peer.round_trip.value_or(0s)); });
  for_peers("path_mtu_bytes", "The largest datagram in use", &PeerStatus::path_mtu);
  for_peers("outbound_flows", "Flows to the peer", &PeerStatus::outbound_flows);
  for_peers("inbound_flows", "Flows from the peer", &PeerStatus::inbound_flows);
  for_peers("direct_flows",
            "Flows to the peer that a rule names, and that were left on the direct path",
            &PeerStatus::direct_count);
  for_peers("relayed_sockets", "Ports that this relay has open for the peer",
            &PeerStatus::relayed_sockets);
  for_peers("relayed_destinations", "Addresses that those may hear",
            &PeerStatus::relayed_destinations);
  for (const CounterInfo& info : kPeerCounters) {
    for_peers(std::string(info.name) + "_total", info.help,
              [&](const PeerStatus& peer) { return peer.counters.*info.member; });
  }
  return text + link_metrics(snapshot.engine.peers) + monthly_metrics(snapshot.engine.monthly_use);
}

}  // namespace fectun
