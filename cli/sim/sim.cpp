#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "cli/progress.h"
#include "cli/sim/report.h"
#include "tunnel/policy/values.h"

namespace fectun::cli {
namespace {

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
  if (arguments.json || !arguments.write_losses.empty() || !arguments.pcap.empty())
    return {has_code ? Scheme::kFixed : Scheme::kAuto};
  return {Scheme::kNone, Scheme::kFixed,    Scheme::kConservative,
          Scheme::kMds,  Scheme::kAdaptive, Scheme::kAuto};
}

std::vector<sim::Link> load_links(const SimArguments& arguments) {
  std::vector<sim::Link> links;
  if (!arguments.pcap.empty()) {
    links.push_back({{}, false, arguments.pcap});
  } else if (!arguments.trace.empty()) {
    links.push_back({arguments.recording ? *arguments.recording
                                         : sim::Recording{sim::read_trace(arguments.trace)},
                     false, arguments.trace});
  } else if (sim::ChannelOptions channel = arguments.channel; !channel.name.empty()) {
    channel.duration = from_milliseconds(1000 * arguments.duration_s);
    links.push_back({{sim::generate_trace(channel)}, false, channel.name});
  }
  if (links.size() + arguments.links.size() > kMaxLinks) {
    throw UserError(fmt::format("there are {} links, and the limit is {}",
                                links.size() + arguments.links.size(), kMaxLinks));
  }
  for (const auto& [file, metered] : arguments.links) {
    const bool is_read = links.empty() && arguments.recording;
    links.push_back({is_read ? *arguments.recording : sim::read_recording(file), metered, file});
  }
  if (links.empty()) {
    throw UserError(
        "name a FILE, or give --pcap FILE, --link FILE, --trace FILE, or --channel with clean, "
        "independent, gilbert-elliott or fritchman");
  }
  for (const sim::Link& link : links) {
    if (link.recording.lost.size() < links[0].recording.lost.size())
      fmt::print(stderr, "fectun: note: {} is shorter than the first link, so it is repeated\n",
                 printable(link.name));
  }
  return links;
}

}  // namespace

int simulate(const SimArguments& arguments) {
  const std::vector<Scheme> schemes = choose_schemes(arguments);
  const std::vector<sim::Link> links = load_links(arguments);
  sim::Experiment experiment = make_experiment(arguments);
  if (!arguments.pcap.empty()) {
    experiment.protection.scheme = schemes.front();
    return simulate_captured(arguments, experiment, links);
  }
  if (arguments.code.empty()) parse_code("3,1", experiment.protection);

  std::vector<sim::NamedResult> results;
  {
    Progress progress;
    for (const Scheme scheme : schemes) {
      experiment.protection.scheme = scheme;
      const std::string doing = fmt::format("simulating {}", name_of(scheme));
      results.push_back({name_of(scheme), sim::run(experiment, links, [&](double done) {
                           progress.show(doing, done);
                         })});
    }
  }
  if (arguments.json) {
    print_json(to_json(results.front(), arguments));
  } else {
    print_table(results, experiment.protection);
    print_details(results.back(), arguments);
  }
  write_files(results, arguments);
  return 0;
}

}  // namespace fectun::cli
