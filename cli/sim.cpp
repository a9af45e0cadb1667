#include <fmt/core.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "cli/commands.h"
#include "cli/files.h"
#include "sim/plot.h"
#include "tunnel/linux/system.h"
#include "tunnel/policy/values.h"

namespace fectun::cli {
namespace {

// On standard error, and only once a run has proved to be long.
class Progress {
 public:
  Progress() = default;
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress() {
    if (shown_ && terminal_) std::fputs("\r\033[K", stderr);
  }

  void show(std::string_view scheme, double done) {
    const Time now = boot_clock();
    if (now < next_) return;
    next_ = now + (terminal_ ? 200ms : 5s);
    shown_ = true;
    fmt::print(stderr, "{}simulating {}: {:.0f}%{}", terminal_ ? "\r" : "", scheme, 100 * done,
               terminal_ ? "\033[K" : "\n");
  }

 private:
  bool terminal_ = isatty(STDERR_FILENO) == 1;
  bool shown_ = false;
  Time next_ = boot_clock() + 1s;
};

void parse_code(std::string_view text, Protection& protection) {
  const size_t comma = text.find(',');
  if (comma == std::string_view::npos) throw UserError(quote(text) + " is not B,N, such as 3,1");
  protection.burst =
      static_cast<int>(parse_integer(trim(text.substr(0, comma)), 1, fec::kMaxDelay));
  protection.random =
      static_cast<int>(parse_integer(trim(text.substr(comma + 1)), 1, fec::kMaxDelay));
  if (protection.random > protection.burst) throw UserError("N may not exceed B");
}

sim::Experiment make_experiment(const SimArguments& arguments) {
  sim::Experiment experiment;
  Protection& protection = experiment.protection;
  if (!arguments.code.empty())
    parse_option("--code", arguments.code, [&](auto text) { parse_code(text, protection); });
  protection.max_overhead = parse_option("--max-overhead", arguments.max_overhead, parse_overhead);
  protection.delivery =
      static_cast<Delivery>(parse_option("--delivery", arguments.delivery, [](auto text) {
        return parse_choice(text, kDeliveryNames);
      }));
  protection.budget = from_milliseconds(arguments.budget_ms);
  experiment.two_way = arguments.two_way;
  experiment.flows = arguments.flows;
  experiment.size = arguments.size;
  experiment.interval = from_milliseconds(arguments.interval_ms);
  if (!arguments.frames.empty()) experiment.video = sim::read_video(arguments.frames);
  experiment.seed = arguments.channel.seed;
  experiment.path = {from_milliseconds(arguments.rtt_ms / 2),
                     from_milliseconds(arguments.jitter_ms),
                     1000 * arguments.rate_kbps,
                     from_milliseconds(arguments.queue_ms),
                     arguments.cross_traffic,
                     arguments.ecn,
                     arguments.packet_loss};
  if (arguments.fill > 0)
    experiment.path.bits_per_second = sim::unprotected_rate(experiment) / arguments.fill;
  if (experiment.path.bits_per_second == 0 && (arguments.cross_traffic > 0 || arguments.ecn)) {
    throw UserError("--cross-traffic and --ecn need a bottleneck: give --rate-kbps or --fill");
  }
  return experiment;
}

std::vector<Scheme> choose_schemes(const SimArguments& arguments) {
  const bool has_code = !arguments.code.empty();
  if (!arguments.scheme.empty()) {
    const auto scheme = static_cast<Scheme>(parse_option(
        "--scheme", arguments.scheme, [](auto text) { return parse_choice(text, kSchemeNames); }));
    if (has_code != (scheme == Scheme::kFixed))
      throw UserError("--scheme fixed and --code B,N go together");
    return {scheme};
  }
  if (arguments.json || !arguments.write_losses.empty())
    return {has_code ? Scheme::kFixed : Scheme::kAuto};
  return {Scheme::kNone, Scheme::kFixed,    Scheme::kConservative,
          Scheme::kMds,  Scheme::kAdaptive, Scheme::kAuto};
}

std::vector<sim::Link> load_links(const SimArguments& arguments) {
  std::vector<sim::Link> links;
  if (!arguments.trace.empty()) {
    links.push_back({{sim::read_trace(arguments.trace)}, false, arguments.trace});
  } else if (sim::ChannelOptions channel = arguments.channel; !channel.name.empty()) {
    channel.duration = from_milliseconds(1000 * arguments.duration_s);
    links.push_back({{sim::generate_trace(channel)}, false, channel.name});
  }
  if (links.size() + arguments.links.size() > kMaxLinks) {
    throw UserError(fmt::format("there are {} links, and the limit is {}",
                                links.size() + arguments.links.size(), kMaxLinks));
  }
  for (const auto& [file, metered] : arguments.links)
    links.push_back({sim::read_recording(file), metered, file});
  if (links.empty()) {
    throw UserError(
        "give --trace FILE, --link FILE, or --channel with clean, independent, gilbert-elliott or "
        "fritchman");
  }
  for (const sim::Link& link : links) {
    if (link.recording.lost.size() < links[0].recording.lost.size())
      fmt::print(stderr, "fectun: note: {} is shorter than the first link, so it is repeated\n",
                 printable(link.name));
  }
  return links;
}

void print_json(const sim::NamedResult& named, const SimArguments& arguments) {
  const sim::Result& result = named.result;
  using Json = nlohmann::ordered_json;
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

void print_links(const sim::NamedResult& named) {
  fmt::print("\nSending everything on every link would lose {:.3f}%. Under {}:\n\n",
             100 * named.result.duplicated_loss, named.scheme);
  fmt::print("{:>11}{:>8}{:>8}  link\n", "loses alone", "bytes", "saved");
  for (const sim::LinkResult& link : named.result.links) {
    fmt::print("{:>10.3f}%{:>7.1f}%{:>8}  {}{}\n", 100 * link.raw_loss, 100 * link.share,
               link.saved, printable(link.name), link.metered ? " (metered)" : "");
  }
}

}  // namespace

int simulate(const SimArguments& arguments) {
  const std::vector<Scheme> schemes = choose_schemes(arguments);
  const std::vector<sim::Link> links = load_links(arguments);
  sim::Experiment experiment = make_experiment(arguments);
  if (arguments.code.empty()) parse_code("3,1", experiment.protection);

  std::vector<sim::NamedResult> results;
  {
    Progress progress;
    for (const Scheme scheme : schemes) {
      experiment.protection.scheme = scheme;
      results.push_back({name_of(scheme), sim::run(experiment, links, [&](double done) {
                           progress.show(name_of(scheme), done);
                         })});
    }
  }
  if (arguments.json) {
    print_json(results.front(), arguments);
  } else {
    print_table(results, experiment.protection);
    if (arguments.two_way)
      fmt::print("\nThe far end's speech loses {:.3f}% under {}.\n",
                 100 * results.back().result.reverse_loss, results.back().scheme);
    if (links.size() > 1) print_links(results.back());
  }
  if (!arguments.svg.empty()) write_output(arguments.svg, sim::plot_svg(results));
  const sim::Trace& residual = results.front().result.residual;
  if (!arguments.write_losses.empty())
    write_output(arguments.write_losses, std::string(residual.begin(), residual.end()));
  return 0;
}

}  // namespace fectun::cli
