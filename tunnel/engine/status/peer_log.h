// What is logged and remembered of one peer's troubles.
#pragma once

#include <fmt/format.h>

#include <optional>
#include <string>

#include "tunnel/base/text.h"
#include "tunnel/engine/host/output.h"
#include "tunnel/engine/status/status.h"

namespace fectun {

class PeerLog {
 public:
  // `name` may change while this lives.
  PeerLog(Output& output, const std::string& name, PeerCounters& counters)
      : output_(output), name_(name), counters_(counters) {}

  void write(Severity severity, std::string_view text) const {
    output_.log(severity, fmt::format("peer {}: {}", quote(name_), text));
  }

  void note_over_limit(std::string_view what, Time now) {
    ++counters_.over_limit;
    if (limit_warnings_.allow(now))
      write(Severity::kWarning, fmt::format("at the limit of {}", what));
  }

  // We have refused one of its flows.
  void note_refusal(const FlowKey& key, wire::Verdict verdict, Time now) {
    if (verdict == wire::Verdict::kExcluded) return;
    ++counters_.flows_refused;
    last_refusal_ = {key, verdict, now};
    if (verdict == wire::Verdict::kOverLimit || !refusal_warnings_.allow(now)) return;
    write(Severity::kWarning, fmt::format("refused its flow {} > {}: {}", key.source.text(),
                                          key.destination.text(), describe(verdict)));
  }

  const std::optional<Refusal>& last_refusal() const { return last_refusal_; }

 private:
  Output& output_;
  const std::string& name_;
  PeerCounters& counters_;
  std::optional<Refusal> last_refusal_;
  Throttle limit_warnings_{10s};
  Throttle refusal_warnings_{60s};
};

}  // namespace fectun
