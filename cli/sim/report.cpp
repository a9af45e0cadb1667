#include "cli/sim/report.h"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "cli/files.h"

namespace fectun::cli {

Json to_json(const sim::NamedResult& named, const SimArguments& arguments) {
  const sim::Result& result = named.result;
  Json links = Json::array();
  for (const sim::LinkResult& link : result.links) {
    links.push_back({{"name", link.name},
                     {"metered", link.metered},
                     {"raw_loss", link.raw_loss},
                     {"share", link.share},
                     {"packets_saved", link.saved}});
  }
  Json object{
      {"scheme", named.scheme},
      {"frames", result.frames},
      {"packets", result.packets},
      {"raw_loss", result.raw_loss},
      {"loss", result.loss},
      {"raw_frame_loss", result.raw_frame_loss},
      {"frame_loss", result.frame_loss},
      {"floor", result.floor},
      {"redundancy", result.redundancy},
      {"overhead", result.overhead},
      {"copy_overhead", result.copy_overhead},
      {"wire_overhead", result.wire_overhead},
      {"feedback_overhead", result.feedback_overhead},
      {"low_fidelity", result.low_fidelity},
      {"delay_ms", to_milliseconds(result.mean_delay)},
      {"max_delay_ms", to_milliseconds(result.longest_delay)},
      {"final_delay_ms", to_milliseconds(result.final_delay)},
      {"corrupt", result.corrupt},
      {"duplicates", result.duplicates},
      {"duplicated_loss", result.duplicated_loss},
      {"metered_share", result.metered_share},
  };
  if (arguments.two_way) object["reverse_loss"] = result.reverse_loss;
  if (!arguments.links.empty()) object["links"] = links;
  return object;
}

void print_json(const Json& object) {
  fmt::print("{}\n", object.dump(2, ' ', false, Json::error_handler_t::replace));
}

void print_table(std::span<const sim::NamedResult> results, const Protection& protection) {
  const sim::Result& first = results.front().result;
  fmt::print(
      "{} frames. Without protection {:.3f}% are lost; no scheme can lose under {:.3f}%.\n\n",
      first.frames, 100 * first.raw_frame_loss, 100 * first.floor);
  fmt::print("{:<13}{:>9}{:>14}{:>12}{:>10}{:>10}{:>10}{:>9}\n", "scheme", "loss", "low fidelity",
             "redundancy", "overhead", "on wire", "feedback", "delay");
  for (const auto& [scheme, result] : results) {
    const std::string label = scheme == name_of(Scheme::kFixed)
                                  ? fmt::format("fixed {},{}", protection.burst, protection.random)
                                  : std::string(scheme);
    fmt::print("{:<13}{:>8.3f}%{:>13.1f}%{:>11.1f}%{:>9.1f}%{:>9.1f}%{:>9.1f}%{:>6.0f} ms\n", label,
               100 * result.frame_loss, 100 * result.low_fidelity, 100 * result.redundancy,
               100 * result.overhead, 100 * result.wire_overhead, 100 * result.feedback_overhead,
               to_milliseconds(result.mean_delay));
  }
}

void print_details(const sim::NamedResult& named, const SimArguments& arguments) {
  if (arguments.two_way) {
    fmt::print("\nThe far end's speech loses {:.3f}% under {}.\n", 100 * named.result.reverse_loss,
               named.scheme);
  }
  if (named.result.links.size() < 2) return;
  fmt::print("\nSending everything on every link would lose {:.3f}%. Under {}:\n\n",
             100 * named.result.duplicated_loss, named.scheme);
  fmt::print("{:>11}{:>8}{:>8}  link\n", "loses alone", "bytes", "saved");
  for (const sim::LinkResult& link : named.result.links) {
    fmt::print("{:>10.3f}%{:>7.1f}%{:>8}  {}{}\n", 100 * link.raw_loss, 100 * link.share,
               link.saved, printable(link.name), link.metered ? " (metered)" : "");
  }
}

void write_files(std::span<const sim::NamedResult> results, const SimArguments& arguments) {
  if (!arguments.svg.empty()) write_output(arguments.svg, sim::plot_svg(results));
  const sim::Trace& residual = results.front().result.residual;
  if (!arguments.write_losses.empty())
    write_output(arguments.write_losses, std::string(residual.begin(), residual.end()));
}

}  // namespace fectun::cli
