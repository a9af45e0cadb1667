#include "sim/experiment.h"

#include <ranges>

#include "sim/payloads.h"

namespace fectun::sim {
namespace {

constexpr uint16_t kFirstPort = 10000;
constexpr size_t kSamples = 600;
constexpr Duration kStretch = 10s;
constexpr double kLowFidelityLoss = 0.1;
constexpr uint64_t kMaxPackets = 4'000'000'000;
// One way. A link whose usual delay is seconds has a full queue, and the two ends met before that.
constexpr Duration kSlowestHandshake = 750ms;

double ratio(uint64_t part, uint64_t whole) {
  return static_cast<double>(part) / static_cast<double>(whole);
}

PathOptions reverse_of(PathOptions path) {
  path.bits_per_second = 0;
  return path;
}

std::vector<PathOptions> options_of(std::span<const Link> links, const PathOptions& first) {
  std::vector<PathOptions> options(links.size());
  options.front() = first;
  for (size_t link = 0; link < links.size(); ++link) {
    const Recording& recording = links[link].recording;
    if (!recording.delays.empty()) options[link].delay = recording.median_delay();
  }
  return options;
}

// Whether a copy that entered the path at any moment from `sent` on could arrive by `deadline`.
bool could_bring(const Path& path, Time sent, Time deadline) {
  for (Time time = sent; time <= deadline; time = path.slot_end(time)) {
    const std::optional<Duration> delay = path.slot_delay(time);
    if (delay && time + *delay <= deadline) return true;
  }
  return false;
}

Schedule schedule_of(const Experiment& experiment) {
  if (!experiment.packets.empty()) return {experiment.packets, Schedule::kLargestPacket};
  return experiment.video.empty() ? Schedule(experiment.interval, experiment.size)
                                  : Schedule(experiment.video, Schedule::kLargestVideoPacket);
}

class Run {
 public:
  Run(const Experiment& experiment, std::span<const Link> links)
      : experiment_(experiment),
        links_(links),
        options_(options_of(links, experiment.path)),
        testbed_(options_[0], reverse_of(options_[0]), experiment.protection, experiment.seed),
        schedule_(schedule_of(experiment)),
        payloads_(schedule_, experiment.seed),
        length_(links[0].recording.length()),
        rounds_(schedule_.rounds_before(length_ - kSlot / 2)),
        rounds_per_sample_((rounds_ + kSamples - 1) / kSamples),
        talkers_(experiment.two_way ? 2 : 1) {
    if (schedule_.first_packet(rounds_) > kMaxPackets / experiment.flows) {
      throw UserError("that is over 4 billion packets; use fewer flows or a shorter run");
    }
    for (int side = 0; side < talkers_; ++side) {
      heard_[side].seen.resize(packets_in(0, rounds_));
      heard_[side].on_time.resize(packets_in(0, rounds_));
    }
    result_.length = length_;
    result_.residual.resize(rounds_);
    result_.timeline.resize((rounds_ + rounds_per_sample_ - 1) / rounds_per_sample_);
    for (size_t link = 0; link < links.size(); ++link) {
      if (links.size() > 1 || links[0].metered)
        testbed_.add_link(0, links[link].metered, options_[link]);
      result_.links.push_back({links[link].name, links[link].metered});
      result_.links.back().timeline.resize(result_.timeline.size());
    }
  }

  Result play(const std::function<void(double)>& progress) {
    connect();
    const Entered before = bytes_entered();
    // The calls outlast the trace by one budget, so that its last frames are like any others.
    const size_t all_rounds =
        schedule_.rounds_before(schedule_.time(rounds_ - 1) + experiment_.protection.budget + 1us);
    sampled_ = before;
    for (size_t round = 0; round < all_rounds; ++round) {
      testbed_.run_until(sent_time(round));
      for (int side = 0; side < talkers_; ++side) send_round(side, round);
      testbed_.run_for(1us);
      delays_.push_back(testbed_.path_from(0).one_way_delay(testbed_.now()));
      note_delay();
      if (round < rounds_ && ((round + 1) % rounds_per_sample_ == 0 || round + 1 == rounds_)) {
        take_sample(round);
        if (progress) progress(ratio(round + 1, rounds_));
      }
    }
    result_.mean_delay = summed_delay_ / static_cast<int64_t>(all_rounds);
    count_bytes(before, all_rounds);
    testbed_.run_until(deadline(rounds_ - 1) + experiment_.path.queue);
    count_losses();
    count_unprotected_losses();
    for (const LinkStatus& link : testbed_.host(1).status().links) {
      const auto& listed = testbed_.host(0).policy.links;
      const auto found = std::ranges::find(listed, link.peer_device, &LinkPolicy::device);
      if (found != listed.end())
        result_.links[found - listed.begin()].saved += link.counters.packets_saved;
    }
    return std::move(result_);
  }

 private:
  using Entered = std::array<std::array<uint64_t, 2>, kMaxLinks>;  // bytes, by link and sender
  // By packet, then by flow.
  struct Heard {
    std::vector<bool> seen;
    std::vector<bool> on_time;
  };

  Time sent_time(size_t round) const { return start_ + kSlot / 2 + schedule_.time(round); }
  Time deadline(size_t round) const {
    return sent_time(round) + delays_[round] + experiment_.protection.budget;
  }
  // These count all flows, from round `first` up to `end`.
  uint64_t packets_in(size_t first, size_t end) const {
    return (schedule_.first_packet(end) - schedule_.first_packet(first)) * experiment_.flows;
  }
  uint64_t payload_in(size_t first, size_t end) const {
    return (schedule_.bytes_before(end) - schedule_.bytes_before(first)) * experiment_.flows;
  }
  uint64_t plain_bytes_in(size_t first, size_t end) {
    return payload_in(first, end) + packets_in(first, end) * header_size();
  }
  size_t header_size() { return testbed_.host(0).endpoint.address.header_size(); }
  auto packets_of(size_t round) const {
    return std::views::iota(schedule_.first_packet(round), schedule_.first_packet(round + 1));
  }

  void connect() {
    for (int side = 0; side < 2; ++side) testbed_.host(side).policy.max_flows = kMaxFlowIds;
    for (int side = 0; side < 2; ++side) {
      for (size_t link = 0; link < links_.size(); ++link)
        testbed_.path_from(side, link).options().delay =
            std::min(options_[link].delay, kSlowestHandshake);
    }
    testbed_.connect();
    start_ = testbed_.now();
    for (int side = 0; side < 2; ++side) {
      for (size_t link = 0; link < links_.size(); ++link) {
        Path& path = testbed_.path_from(side, link);
        path.options().delay = options_[link].delay;
        path.play(links_[link].recording, start_, length_);
      }
      testbed_.host(1 - side).on_receive = [this, side](const UdpPacket& packet, bool) {
        on_receive(side, packet);
      };
    }
  }

  void send_round(int side, size_t round) {
    UdpPacket packet;
    packet.key = {{testbed_.host(side).endpoint.address},
                  {testbed_.host(1 - side).endpoint.address, kFirstPort}};
    for (size_t flow = 0; flow < experiment_.flows; ++flow) {
      packet.key.source.port = static_cast<uint16_t>(kFirstPort + flow);
      for (const uint64_t number : packets_of(round)) {
        packet.payload = payloads_.make(flow, number);
        testbed_.host(side).send(packet);
      }
    }
  }

  void on_receive(int side, const UdpPacket& packet) {
    const size_t flow = static_cast<uint16_t>(packet.key.source.port - kFirstPort);
    const std::optional<uint32_t> number = payloads_.check(flow, packet.payload);
    if (!number || flow >= experiment_.flows) {
      ++result_.corrupt;
      return;
    }
    const size_t round = schedule_.round_of(*number);
    if (round >= rounds_) return;
    const size_t index = *number * experiment_.flows + flow;
    if (heard_[side].seen[index]) {
      ++result_.duplicates;
    } else if (round >= delays_.size() || testbed_.now() <= deadline(round)) {
      heard_[side].on_time[index] = true;
    }
    heard_[side].seen[index] = true;
  }

  Entered bytes_entered() {
    Entered bytes{};
    for (size_t link = 0; link < links_.size(); ++link) {
      for (int side = 0; side < 2; ++side)
        bytes[link][side] = testbed_.path_from(side, link).bytes_entered();
    }
    return bytes;
  }

  void note_delay() {
    result_.final_delay = testbed_.host(1).peer().first_delay();
    result_.longest_delay = std::max(result_.longest_delay, result_.final_delay);
    summed_delay_ += result_.final_delay;
  }

  void take_sample(size_t round) {
    const size_t sample = round / rounds_per_sample_;
    result_.timeline[sample].code = testbed_.host(0).peer().first_code();
    const Entered before = std::exchange(sampled_, bytes_entered());
    const uint64_t plain_bytes = plain_bytes_in(sample * rounds_per_sample_, round + 1) * talkers_;
    for (size_t link = 0; link < links_.size(); ++link) {
      result_.links[link].timeline[sample].load = ratio(
          sampled_[link][0] + sampled_[link][1] - before[link][0] - before[link][1], plain_bytes);
    }
  }

  void count_bytes(const Entered& before, size_t rounds) {
    const uint64_t sent = packets_in(0, rounds);
    const uint64_t plain_bytes = plain_bytes_in(0, rounds);
    const PeerCounters& counters = testbed_.host(0).peer().counters();
    result_.redundancy =
        counters.redundancy_sum / static_cast<double>(std::max(sent, counters.packets_sent));
    result_.overhead =
        ratio(counters.parity_bytes_sent + counters.resent_bytes, payload_in(0, rounds));
    result_.copy_overhead = ratio(counters.resent_bytes, payload_in(0, rounds));
    const Entered after = bytes_entered();
    std::array<uint64_t, 2> sums{};
    for (size_t link = 0; link < links_.size(); ++link) {
      const std::array added{after[link][0] - before[link][0], after[link][1] - before[link][1]};
      sums = {sums[0] + added[0], sums[1] + added[1]};
      result_.links[link].share = ratio(added[0] + added[1], plain_bytes * talkers_);
      if (links_[link].metered) result_.metered_share += result_.links[link].share;
    }
    result_.wire_overhead = ratio(sums[0], plain_bytes) - 1;
    result_.feedback_overhead = ratio(sums[1], plain_bytes) - (talkers_ - 1);
  }

  void count_losses() {
    result_.frames = rounds_ * experiment_.flows;
    result_.packets = packets_in(0, rounds_);
    std::vector<Sample> stretches((sent_time(rounds_ - 1) - start_) / kStretch + 1);
    uint64_t lost = 0;
    uint64_t broken = 0;
    for (size_t round = 0; round < rounds_; ++round) {
      const Duration elapsed = sent_time(round) - start_;
      uint64_t missing = 0;
      for (size_t flow = 0; flow < experiment_.flows; ++flow) {
        const uint64_t before = missing;
        for (const uint64_t number : packets_of(round))
          missing += heard_[0].on_time[number * experiment_.flows + flow] ? 0 : 1;
        broken += missing > before ? 1 : 0;
        if (flow == 0) result_.residual[round] = missing > before ? 1 : 0;
      }
      lost += missing;
      for (Sample* sample :
           {&result_.timeline[round / rounds_per_sample_], &stretches[elapsed / kStretch]}) {
        if (sample->packets == 0) sample->start = elapsed;
        sample->packets += packets_in(round, round + 1);
        sample->lost += missing;
      }
    }
    result_.loss = ratio(lost, result_.packets);
    result_.frame_loss = ratio(broken, result_.frames);
    const std::vector<bool>& reverse = heard_[1].on_time;
    result_.reverse_loss =
        ratio(std::count(reverse.begin(), reverse.end(), false), result_.packets);
    const auto is_poor = [](const Sample& each) {
      return ratio(each.lost, each.packets) > kLowFidelityLoss;
    };
    result_.low_fidelity = ratio(std::ranges::count_if(stretches, is_poor), stretches.size());
  }

  void count_unprotected_losses() {
    std::vector<Path> paths;
    for (size_t link = 0; link < links_.size(); ++link) {
      paths.emplace_back(options_[link], 2 * (experiment_.seed + link))
          .play(links_[link].recording, start_, length_);
    }
    uint64_t lost_on_all = 0;
    uint64_t broken = 0;
    uint64_t hopeless_rounds = 0;
    for (size_t round = 0; round < rounds_; ++round) {
      for (size_t flow = 0; flow < experiment_.flows; ++flow) {
        const uint64_t& bad = result_.links[0].timeline[round / rounds_per_sample_].bad;
        const uint64_t before = bad;
        for (const uint64_t number : packets_of(round))
          lost_on_all += send_on_all(paths, round, schedule_.size_of(number)) ? 0 : 1;
        broken += bad > before ? 1 : 0;
      }
      const Time last = sent_time(round) + options_[0].delay + experiment_.protection.budget;
      const auto helps = [&](const Path& path) {
        return could_bring(path, sent_time(round), last);
      };
      hopeless_rounds += std::ranges::any_of(paths, helps) ? 0 : 1;
    }
    for (LinkResult& link : result_.links) {
      uint64_t bad = 0;
      for (const LinkSample& sample : link.timeline) bad += sample.bad;
      link.raw_loss = ratio(bad, result_.packets);
    }
    for (size_t sample = 0; sample < result_.timeline.size(); ++sample)
      result_.timeline[sample].lost_raw = result_.links[0].timeline[sample].bad;
    result_.raw_loss = result_.links[0].raw_loss;
    result_.duplicated_loss = ratio(lost_on_all, result_.packets);
    result_.raw_frame_loss = ratio(broken, result_.frames);
    result_.floor = ratio(hopeless_rounds, rounds_);
  }

  // Without fectun. Returns whether the packet is in time on any.
  bool send_on_all(std::span<Path> paths, size_t round, size_t size) {
    const Time sent = sent_time(round);
    bool in_time = false;
    for (size_t link = 0; link < paths.size(); ++link) {
      const std::optional<Path::Passage> passage = paths[link].enter(size + header_size(), sent);
      if (passage &&
          passage->arrival <= sent + paths[0].one_way_delay(sent) + experiment_.protection.budget) {
        in_time = true;
      } else {
        ++result_.links[link].timeline[round / rounds_per_sample_].bad;
      }
    }
    return in_time;
  }

  const Experiment& experiment_;
  std::span<const Link> links_;
  std::vector<PathOptions> options_;
  Testbed testbed_;
  Schedule schedule_;
  Payloads payloads_;
  Duration length_;
  size_t rounds_;
  size_t rounds_per_sample_;
  int talkers_;
  Entered sampled_{};
  Time start_;
  Duration summed_delay_{};
  std::vector<Duration> delays_;  // one way, as each round found it
  std::array<Heard, 2> heard_;    // by sender
  Result result_;
};

}  // namespace

Result run(const Experiment& experiment, std::span<const Link> links,
           const std::function<void(double)>& progress) {
  return Run(experiment, links).play(progress);
}

void append(Result& whole, const Result& part) {
  const double weight = ratio(part.packets, whole.packets + part.packets);
  const auto blend = [&](double& mean, double value) { mean += weight * (value - mean); };
  for (const auto share :
       {&Result::raw_loss, &Result::loss, &Result::raw_frame_loss, &Result::frame_loss,
        &Result::floor, &Result::redundancy, &Result::overhead, &Result::copy_overhead,
        &Result::wire_overhead, &Result::feedback_overhead, &Result::low_fidelity,
        &Result::duplicated_loss, &Result::metered_share, &Result::reverse_loss})
    blend(whole.*share, part.*share);
  for (const auto count :
       {&Result::frames, &Result::packets, &Result::corrupt, &Result::duplicates})
    whole.*count += part.*count;
  whole.mean_delay +=
      from_milliseconds(weight * to_milliseconds(part.mean_delay - whole.mean_delay));
  whole.longest_delay = std::max(whole.longest_delay, part.longest_delay);
  whole.final_delay = part.final_delay;
  for (Sample sample : part.timeline) {
    sample.start += whole.length;
    whole.timeline.push_back(sample);
  }
  whole.length += part.length;
  whole.residual.insert(whole.residual.end(), part.residual.begin(), part.residual.end());
  for (size_t index = 0; index < part.links.size(); ++index) {
    const LinkResult& link = part.links[index];
    if (index == whole.links.size()) whole.links.push_back({link.name, link.metered});
    LinkResult& sum = whole.links[index];
    blend(sum.raw_loss, link.raw_loss);
    blend(sum.share, link.share);
    sum.saved += link.saved;
    sum.timeline.insert(sum.timeline.end(), link.timeline.begin(), link.timeline.end());
  }
}

Result run(const Experiment& experiment, const Trace& trace) {
  return run(experiment, std::array{Link{{trace}}});
}

double unprotected_rate(Experiment experiment) {
  experiment.protection.scheme = Scheme::kNone;
  experiment.path.bits_per_second = experiment.path.packet_loss = 0;
  const Result result = run(experiment, Trace(2000));
  const Schedule schedule = schedule_of(experiment);
  const size_t period = std::max<size_t>(experiment.video.size(), 1);
  const auto plain_bits = static_cast<double>(
      8 * experiment.flows * (schedule.bytes_before(period) + 28 * schedule.first_packet(period)));
  return (1 + result.wire_overhead) * plain_bits / to_seconds(schedule.time(period));
}

}  // namespace fectun::sim
