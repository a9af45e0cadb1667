// `fectun sim` alone: a short simulation, and how to read it.
#include <fmt/core.h>

#include "cli/commands.h"

namespace fectun::cli {
namespace {

constexpr std::string_view kLegend = R"(
scheme        How it repairs. `none` does not, and `auto` is what fectun does by default.
loss          The frames that are still lost, or come too late to be played.
low fidelity  The share of 10 s stretches that lose over 10%.
redundancy    The share of the coded stream that is parity.
overhead      Parity and resent copies, over the speech's own bytes.
on wire       All extra bytes, headers included, over the call's bytes without fectun.
feedback      The bytes sent the other way, over the same.
delay         The steady delay that fectun adds, on average.

To try your own calls, run `fectun sim FILE` with a capture, a link file from `fectun record`,
or a loss trace. `fectun sim --help` lists the flags.
)";

}  // namespace

int simulate_example() {
  SimArguments example;
  example.channel.name = "gilbert-elliott";
  example.duration_s = 60;
  example.interval_ms = 20;
  example.size = 172;
  fmt::print(
      "An example: a G.711 call on a path that loses packets in short bursts. It is the same "
      "as:\n\n  fectun sim --channel {} --duration-s {:g} --interval-ms {:g} --size {}\n\n",
      example.channel.name, example.duration_s, example.interval_ms, example.size);
  const int status = simulate(example);
  fmt::print("{}", kLegend);
  return status;
}

}  // namespace fectun::cli
