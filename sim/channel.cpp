#include "sim/channel.h"

#include <fmt/core.h>

#include "tunnel/base/text.h"

namespace fectun::sim {
namespace {

// The bad state loses every slot. The good one accounts for a tenth of the mean loss.
void gilbert_elliott(const ChannelOptions& options, Dice& dice, Trace& trace) {
  const double bad_share = 0.9 * options.loss;
  const double good_loss = 0.1 * options.loss / (1 - bad_share);
  const double leave = 1 / options.burst;
  const double enter = leave * bad_share / (1 - bad_share);
  bool bad = false;
  for (uint8_t& slot : trace) {
    bad = bad ? !dice.chance(leave) : dice.chance(enter);
    slot = bad || dice.chance(good_loss) ? 1 : 0;
  }
}

// The paper's: a chain of five bad states, which is never entered during the middle half.
void fritchman(const ChannelOptions& options, Dice& dice, Trace& trace) {
  constexpr double kAlpha = 0.005;
  constexpr double kBeta = 0.99;
  constexpr int kStates = 6;
  int state = 0;
  for (size_t slot = 0; slot < trace.size(); ++slot) {
    if (dice.chance(state == 0 ? kAlpha : kBeta)) state = (state + 1) % kStates;
    if (slot >= trace.size() / 4 && slot < trace.size() * 3 / 4) state = 0;
    trace[slot] = state != 0 || dice.chance(options.epsilon) ? 1 : 0;
  }
}

}  // namespace

std::string full_channel_name(std::string_view name) {
  std::string lower = lower_case(name);
  if (lower == "iid") return "independent";
  if (lower == "gilbert" || lower == "ge") return "gilbert-elliott";
  return lower;
}

Trace generate_trace(const ChannelOptions& options) {
  Trace trace(std::max<int64_t>(options.duration / kSlot, 1));
  Dice dice(options.seed);
  const std::string name = full_channel_name(options.name);
  if (name == "independent") {
    for (uint8_t& slot : trace) slot = dice.chance(options.loss) ? 1 : 0;
  } else if (name == "gilbert-elliott") {
    gilbert_elliott(options, dice, trace);
  } else if (name == "fritchman") {
    fritchman(options, dice, trace);
  } else if (name != "clean") {
    throw UserError(fmt::format(
        "there is no channel {}; choose clean, independent, gilbert-elliott or fritchman",
        quote(options.name)));
  }
  return trace;
}

}  // namespace fectun::sim
