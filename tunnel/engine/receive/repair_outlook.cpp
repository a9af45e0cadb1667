#include "tunnel/engine/receive/repair_outlook.h"

#include "fec/solver.h"

namespace fectun {

void RepairOutlook::on_parity(const fec::Parity& parity) {
  auto* slot = std::ranges::find_if(recent_, [&](const Coverage& known) {
    return known.run.code == parity.run.code && known.run.first <= parity.run.last &&
           parity.run.first <= known.run.last;
  });
  if (slot == recent_.end()) {
    slot = std::ranges::min_element(recent_, {}, &Coverage::position);
  } else if (slot->position > parity.position) {
    return;
  }
  *slot = {parity.run, parity.position};
}

bool RepairOutlook::may_repair(fec::Sequence missing, fec::Sequence newest,
                               const fec::PacketWindow& window, bool gaps_are_losses) const {
  return std::ranges::any_of(recent_, [&](const Coverage& known) {
    const fec::Code code = known.run.code;
    if (!known.run.holds(missing) || known.position <= missing) return false;
    if (!gaps_are_losses) return true;
    if (known.position >= missing + code.delay) return false;
    fec::LossPattern pattern = 0;
    for (int offset = 1 - code.delay; offset <= code.delay && missing + offset <= newest;
         ++offset) {
      if (known.run.holds(missing + offset) && window.find(missing + offset) == nullptr) {
        pattern |= 1U << (fec::kSubjectBit + offset);
      }
    }
    return (pattern >> fec::kSubjectBit & 1) != 0 && fec::repairs(code, pattern);
  });
}

fec::Code RepairOutlook::current_code(fec::Sequence newest) const {
  const Coverage* latest = nullptr;
  for (const Coverage& known : recent_) {
    if (known.position < newest || (latest != nullptr && latest->run.last > known.run.last))
      continue;
    if (known.run.last >= newest) latest = &known;
  }
  return latest != nullptr ? latest->run.code : fec::Code{};
}

}  // namespace fectun
