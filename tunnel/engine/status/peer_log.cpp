#include "tunnel/engine/status/peer_log.h"

#include <fmt/format.h>

#include "tunnel/base/text.h"

namespace fectun {

void PeerLog::write(Severity severity, std::string_view text) const {
  output_.log(severity, fmt::format("peer {}: {}", quote(name_), text));
}

void PeerLog::note_over_limit(std::string_view what, Time now) {
  ++counters_.over_limit;
  if (limit_warnings_.allow(now))
    write(Severity::kWarning, fmt::format("at the limit of {}", what));
}

void PeerLog::note_refusal(const FlowKey& key, wire::Verdict verdict, Time now) {
  if (verdict == wire::Verdict::kExcluded) return;
  ++counters_.flows_refused;
  last_refusal_ = {key, verdict, now};
  if (verdict == wire::Verdict::kOverLimit || !refusal_warnings_.allow(now)) return;
  write(Severity::kWarning, fmt::format("refused its flow {} > {}: {}", key.source.text(),
                                        key.destination.text(), describe(verdict)));
}

}  // namespace fectun
