#include "sim/plot.h"

#include <fmt/core.h>

#include <cmath>

namespace fectun::sim {
namespace {

constexpr double kLeft = 60;
constexpr double kWidth = 900;
constexpr double kHeader = 40;
constexpr double kLossHeight = 110;
constexpr double kCodeHeight = 56;
constexpr double kPanelHeight = 240;
constexpr double kLinkHeight = 50;
constexpr double kLinkPanelHeight = 84;
constexpr const char* kRepaired = "#56b4e9";
constexpr const char* kLost = "#d55e00";
constexpr const char* kBurst = "#009e73";
constexpr const char* kRandom = "#7b3294";
constexpr const char* kBad = "#999999";
constexpr const char* kLoad = "#0072b2";

std::string text(double x, double y, std::string_view anchor, std::string_view content,
                 std::string_view colour = "#222") {
  return fmt::format(R"(<text x="{:.0f}" y="{:.0f}" text-anchor="{}" fill="{}">{}</text>)"
                     "\n",
                     x, y, anchor, colour, content);
}

std::string escaped(std::string_view name) {
  std::string safe;
  for (const char character : printable(name)) {
    const bool is_markup = character == '<' || character == '>' || character == '&';
    safe += is_markup ? fmt::format("&#{};", int{character}) : std::string(1, character);
  }
  return safe;
}

double share(uint64_t part, const Sample& sample) {
  return static_cast<double>(part) / static_cast<double>(sample.packets);
}

struct Chart {
  double bottom;
  double height;
  double most;  // the value at the top

  std::string frame(std::string_view top_label) const {
    return fmt::format(R"(<rect x="{}" y="{}" width="{}" height="{}" fill="none" stroke="#bbb"/>)"
                       "\n",
                       kLeft, bottom - height, kWidth, height) +
           text(kLeft - 6, bottom - height + 10, "end", top_label) +
           text(kLeft - 6, bottom, "end", "0");
  }

  template <typename Each, typename Value>
  std::string steps(const std::vector<Each>& samples, std::string_view fill,
                    std::string_view stroke, Value value) const {
    std::string path = fmt::format("M{} {}", kLeft, bottom);
    double done = 0;
    for (const Each& sample : samples) {
      path += fmt::format("V{:.1f}H{:.1f}", bottom - height * value(sample) / most,
                          kLeft + kWidth * ++done / static_cast<double>(samples.size()));
    }
    return fmt::format(R"(<path d="{}V{}" fill="{}" stroke="{}"/>)"
                       "\n",
                       path, bottom, fill, stroke);
  }
};

size_t plotted_links(const Result& result) {
  return result.links.size() > 1 ? result.links.size() : 0;
}

std::string link_panel(const LinkResult& link, const std::vector<Sample>& samples, double top) {
  const Chart chart{top + 20 + kLinkHeight, kLinkHeight, 2};
  const auto bad = [&](const LinkSample& each) {
    return share(each.bad, samples[&each - link.timeline.data()]);
  };
  return text(kLeft, top + 14, "start",
              fmt::format("{}{}: would lose {:.3f}% alone; carried {:.1f}% of the calls' bytes",
                          escaped(link.name), link.metered ? " (metered)" : "", 100 * link.raw_loss,
                          100 * link.share)) +
         chart.frame("200%") + chart.steps(link.timeline, kBad, "none", bad) +
         chart.steps(link.timeline, "none", kLoad,
                     [&](const LinkSample& each) { return std::min(each.load, chart.most); });
}

std::string panel(const NamedResult& named, double top, double worst_loss) {
  const Result& result = named.result;
  const std::vector<Sample>& samples = result.timeline;
  const Chart losses{top + 22 + kLossHeight, kLossHeight, worst_loss};
  const Chart codes{losses.bottom + 12 + kCodeHeight, kCodeHeight, fec::kMaxDelay};
  std::string svg =
      text(kLeft, top + 14, "start",
           fmt::format("{}: {:.3f}% lost of {:.3f}%, for {:.1f}% overhead", named.scheme,
                       100 * result.loss, 100 * result.raw_loss, 100 * result.overhead));
  svg += losses.frame(fmt::format("{:.0f}%", 100 * worst_loss));
  svg += losses.steps(samples, kRepaired, "none",
                      [](const Sample& each) { return share(each.lost_raw, each); });
  svg += losses.steps(samples, kLost, "none",
                      [](const Sample& each) { return share(each.lost, each); });
  svg += codes.frame(fmt::format("{}", fec::kMaxDelay));
  svg += codes.steps(samples, "none", kBurst, [](const Sample& each) { return each.code.burst; });
  svg += codes.steps(samples, "none", kRandom, [](const Sample& each) { return each.code.random; });
  constexpr size_t kTicks = 6;
  for (size_t tick = 0; tick < kTicks; ++tick) {
    const size_t index = samples.size() * tick / kTicks;
    svg += text(kLeft + kWidth * static_cast<double>(index) / static_cast<double>(samples.size()),
                codes.bottom + 16, "middle",
                fmt::format("{:.4g} s", std::floor(10 * to_seconds(samples[index].start)) / 10));
  }
  for (size_t link = 0; link < plotted_links(result); ++link) {
    svg += link_panel(result.links[link], samples,
                      top + kPanelHeight - 10 + kLinkPanelHeight * static_cast<double>(link));
  }
  return svg;
}

}  // namespace

std::string plot_svg(std::span<const NamedResult> results) {
  double worst_loss = 0.01;
  for (const NamedResult& named : results) {
    for (const Sample& sample : named.result.timeline) {
      worst_loss = std::max(
          worst_loss, std::ceil(100 * share(std::max(sample.lost, sample.lost_raw), sample)) / 100);
    }
  }
  const size_t links = plotted_links(results.front().result);
  const double height = kPanelHeight + kLinkPanelHeight * static_cast<double>(links);
  std::string svg = fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="{}" height="{}" font-family="sans-serif" font-size="13">)"
      "\n"
      R"(<rect width="100%" height="100%" fill="white"/>)"
      "\n",
      kLeft + kWidth + 20, kHeader + height * static_cast<double>(results.size()));
  svg += text(kLeft, 22, "start", "■ repaired", kRepaired) +
         text(kLeft + 110, 22, "start", "■ lost", kLost) +
         text(kLeft + 190, 22, "start", "— code's burst B", kBurst) +
         text(kLeft + 340, 22, "start", "— code's random N", kRandom);
  if (links > 0) {
    svg += text(kLeft + 510, 22, "start", "■ link bad", kBad) +
           text(kLeft + 610, 22, "start", "— link's bytes", kLoad);
  }
  double top = kHeader;
  for (const NamedResult& named : results) {
    svg += panel(named, top, worst_loss);
    top += height;
  }
  return svg + "</svg>\n";
}

}  // namespace fectun::sim
