// Measures what the tunnel does to one peer's line, and has both ends act on any reason to stand
// down.
#pragma once

#include "tunnel/engine/admission/stand_down.h"
#include "tunnel/engine/path/paths.h"
#include "tunnel/engine/status/peer_log.h"

namespace fectun {

class StandDownMonitor {
 public:
  StandDownMonitor(StandDown& stand_down, Paths& paths, const PeerCounters& counters, PeerLog& log)
      : stand_down_(stand_down), paths_(paths), counters_(counters), log_(log) {}

  // An ack has given a round trip. `stamp` is its datagram's. With `may_leave`, some calls could go
  // directly.
  void on_ack(const Path& path, const wire::AckFrame& ack, wire::Stamp stamp, bool may_leave,
              Time now) {
    if (&path != &paths_.active()) return;
    if (std::exchange(measured_, path.id()) != path.id()) stand_down_.queue.forget_path();
    const Time sent = path.history().largest_sent();
    stand_down_.queue.on_delay_back(back_.follow(stamp, wire::to_stamp(now)), now);
    const uint64_t headers = counters_.packets_sent * path.route().remote.address.header_size();
    const bool was_blamed = stand_down_.queue.has_blamed_tunnel(now);
    // A working backup takes over from a link whose queue grows.
    stand_down_.queue.on_delay(
        sent, out_.follow(wire::to_stamp(sent + ack.delay), stamp),
        {static_cast<double>(path.counters().bytes_sent),
         static_cast<double>(counters_.payload_bytes_sent + headers),
         static_cast<double>(counters_.parity_bytes_sent + counters_.resent_bytes)},
        may_leave && (paths_.backup() == nullptr || !paths_.backup()->is_up()), now);
    if (!was_blamed && stand_down_.queue.has_blamed_tunnel(now) && warnings_.allow(now)) {
      log_.write(
          Severity::kWarning,
          "the line has no room for the tunnel's bytes, so its calls go directly for a while");
    }
  }

  void on_tally(const wire::TallyFrame& tally, bool may_leave, Time now) {
    if (stand_down_.queue.has_blamed_lately(now)) return stand_down_.harm.skip(tally, now);
    const bool held = stand_down_.harm.holds_direct(now);
    stand_down_.harm.on_tally(tally, now);
    if (held || !stand_down_.harm.holds_direct(now) || !may_leave) return;
    log_.write(Severity::kWarning,
               "the tunnel loses more than the direct path, so its calls go directly for a while");
  }

  void on_stand_down(const wire::StandDownFrame& frame, Time now) {
    if (stand_down_.on_frame(frame, now) && frame.reason == StandDown::Reason::kStrain &&
        warnings_.allow(now)) {
      log_.write(Severity::kWarning,
                 "its daemon is short of CPU, so its calls go directly for a while");
    }
  }

  // Call it before repairs are sent, and before the paths are flushed.
  void run_timers(Time now) {
    if (stand_down_.queue.run_timers(now)) paths_.active().ping(now);
    for (Path* path : paths_.open())
      path->congestion().set_ceiling(stand_down_.ceiling(path->id() == measured_, now));
    const uint64_t heard = counters_.packets_arrived + counters_.probes_caught;
    if (!paths_.any_up()) return;
    if (const auto news = stand_down_.news(heard != heard_when_told_, now)) {
      heard_when_told_ = heard;
      paths_.control_path(now).send_control(*news, now);
    }
  }
  Time next_deadline() const { return stand_down_.queue.next_deadline(); }

 private:
  // The stamps wrap, so a delay is followed by its changes.
  struct OneWay {
    Duration follow(wire::Stamp sent, wire::Stamp arrived) {
      const auto latest = static_cast<uint16_t>(arrived - sent);
      return delay += kTick * static_cast<int16_t>(latest - std::exchange(ticks, latest));
    }
    uint16_t ticks = 0;
    Duration delay{};
  };

  StandDown& stand_down_;
  Paths& paths_;
  const PeerCounters& counters_;
  PeerLog& log_;

  PathId measured_ = 0;
  OneWay out_;
  OneWay back_;
  uint64_t heard_when_told_ = 0;
  Throttle warnings_{60s};
};

}  // namespace fectun
