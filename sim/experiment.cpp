#include "sim/experiment.h"

#include <numeric>

namespace fectun::sim {
namespace {

constexpr uint16_t kFirstPort = 10000;
constexpr size_t kSamples = 600;
constexpr Duration kStretch = 10s;
constexpr double kLowFidelityLoss = 0.1;
constexpr uint64_t kMaxFrames = 4'000'000'000;

double ratio(uint64_t part, uint64_t whole) {
  return static_cast<double>(part) / static_cast<double>(whole);
}

// A frame is its round's number, then a stretch of noise that depends on its round and flow.
class Frames {
 public:
  Frames(size_t size, uint64_t seed) : frame_(size), noise_(size + kOffsets) {
    seeded_random(seed)(noise_);
  }

  Bytes make(size_t flow, uint32_t round) {
    Writer out(frame_);
    out.u32(round);
    out.bytes(noise(flow, round));
    return frame_;
  }

  // The frame's round, if it is intact.
  std::optional<uint32_t> check(size_t flow, Bytes frame) const {
    Reader in(frame);
    const uint32_t round = in.u32();
    const Bytes expected = noise(flow, round);
    const bool intact = frame.size() == frame_.size() &&
                        std::equal(expected.begin(), expected.end(), in.rest().begin());
    return intact ? std::optional(round) : std::nullopt;
  }

 private:
  static constexpr size_t kOffsets = 4093;

  Bytes noise(size_t flow, uint32_t round) const {
    return Bytes(noise_).subspan((flow * 131 + size_t{round} * 17) % kOffsets, frame_.size() - 4);
  }

  std::vector<uint8_t> frame_;
  std::vector<uint8_t> noise_;
};

PathOptions reverse_of(PathOptions path) {
  path.bits_per_second = 0;
  return path;
}

// In each round, every flow sends one frame.
class Run {
 public:
  Run(const Experiment& experiment, const Trace& trace)
      : experiment_(experiment),
        trace_(trace),
        testbed_(experiment.path, reverse_of(experiment.path), experiment.protection,
                 experiment.seed),
        frames_(experiment.size, experiment.seed),
        rounds_((kSlot * std::ssize(trace) - kSlot / 2 - 1us) / experiment.interval + 1),
        rounds_per_sample_((rounds_ + kSamples - 1) / kSamples) {
    if (rounds_ * experiment.flows > kMaxFrames) {
      throw UserError("that is over 4 billion frames; use fewer flows or a shorter run");
    }
    seen_.resize(rounds_ * experiment.flows);
    on_time_.resize(rounds_);
    result_.residual.resize(rounds_, 1);
    result_.timeline.resize((rounds_ + rounds_per_sample_ - 1) / rounds_per_sample_);
  }

  Result play(const std::function<void(double)>& progress) {
    for (int side = 0; side < 2; ++side) testbed_.host(side).policy.max_flows = kMaxFlowIds;
    testbed_.connect();
    start_ = testbed_.now();
    for (int side = 0; side < 2; ++side) testbed_.path_from(side).play(trace_, start_);
    testbed_.host(1).on_receive = [this](const UdpPacket& packet, bool) { on_receive(packet); };
    const std::array before{testbed_.path_from(0).bytes_entered(),
                            testbed_.path_from(1).bytes_entered()};

    // The calls outlast the trace by one budget, so that its last frames are like any others.
    const size_t all_rounds = rounds_ + experiment_.protection.budget / experiment_.interval;
    for (size_t round = 0; round < all_rounds; ++round) {
      testbed_.run_until(sent_time(round));
      send_round(round);
      testbed_.run_for(1us);
      delays_.push_back(testbed_.path_from(0).one_way_delay(testbed_.now()));
      if (round < rounds_ && (round + 1) % rounds_per_sample_ == 0) {
        result_.timeline[round / rounds_per_sample_].code = testbed_.host(0).peer().first_code();
        if (progress) progress(ratio(round + 1, rounds_));
      }
    }
    const uint64_t sent = all_rounds * experiment_.flows;
    const uint64_t plain_bytes = sent * plain_size();
    const PeerCounters& counters = testbed_.host(0).peer().counters();
    result_.redundancy =
        counters.redundancy_sum / static_cast<double>(std::max(sent, counters.packets_sent));
    result_.overhead =
        ratio(counters.parity_bytes_sent + counters.resent_bytes, sent * experiment_.size);
    result_.wire_overhead =
        ratio(testbed_.path_from(0).bytes_entered() - before[0], plain_bytes) - 1;
    result_.feedback_overhead =
        ratio(testbed_.path_from(1).bytes_entered() - before[1], plain_bytes);
    testbed_.run_until(deadline(rounds_ - 1) + experiment_.path.queue);
    count_losses();
    count_unprotected_losses();
    return std::move(result_);
  }

 private:
  Time sent_time(size_t round) const {
    return start_ + kSlot / 2 + experiment_.interval * static_cast<int64_t>(round);
  }
  Time deadline(size_t round) const {
    return sent_time(round) + delays_[round] + experiment_.protection.budget;
  }
  size_t plain_size() { return experiment_.size + testbed_.host(0).endpoint.address.header_size(); }

  void send_round(size_t round) {
    UdpPacket packet;
    packet.key = {{testbed_.host(0).endpoint.address},
                  {testbed_.host(1).endpoint.address, kFirstPort}};
    for (size_t flow = 0; flow < experiment_.flows; ++flow) {
      packet.key.source.port = static_cast<uint16_t>(kFirstPort + flow);
      packet.payload = frames_.make(flow, static_cast<uint32_t>(round));
      testbed_.host(0).send(packet);
    }
  }

  void on_receive(const UdpPacket& packet) {
    const size_t flow = static_cast<uint16_t>(packet.key.source.port - kFirstPort);
    const std::optional<uint32_t> round = frames_.check(flow, packet.payload);
    if (!round || flow >= experiment_.flows) {
      ++result_.corrupt;
      return;
    }
    if (*round >= rounds_) return;
    auto seen = seen_[*round * experiment_.flows + flow];
    if (seen) {
      ++result_.duplicates;
    } else if (*round >= delays_.size() || testbed_.now() <= deadline(*round)) {
      ++on_time_[*round];
      if (flow == 0) result_.residual[*round] = 0;
    }
    seen = true;
  }

  void count_losses() {
    result_.frames = rounds_ * experiment_.flows;
    std::vector<Sample> stretches((sent_time(rounds_ - 1) - start_) / kStretch + 1);
    uint64_t lost = 0;
    for (size_t round = 0; round < rounds_; ++round) {
      const Duration elapsed = sent_time(round) - start_;
      const uint64_t missing = experiment_.flows - on_time_[round];
      lost += missing;
      for (Sample* sample :
           {&result_.timeline[round / rounds_per_sample_], &stretches[elapsed / kStretch]}) {
        if (sample->frames == 0) sample->start = elapsed;
        sample->frames += experiment_.flows;
        sample->lost += missing;
      }
    }
    result_.loss = ratio(lost, result_.frames);
    const auto is_poor = [](const Sample& each) {
      return ratio(each.lost, each.frames) > kLowFidelityLoss;
    };
    result_.low_fidelity = ratio(std::ranges::count_if(stretches, is_poor), stretches.size());
  }

  void count_unprotected_losses() {
    Path path(experiment_.path, 2 * experiment_.seed);
    path.play(trace_, start_);
    uint64_t lost = 0;
    uint64_t hopeless_rounds = 0;
    for (size_t round = 0; round < rounds_; ++round) {
      const Time sent = sent_time(round);
      for (size_t flow = 0; flow < experiment_.flows; ++flow) {
        const std::optional<Path::Passage> passage = path.enter(plain_size(), sent);
        if (passage &&
            passage->arrival <= sent + path.one_way_delay(sent) + experiment_.protection.budget)
          continue;
        ++lost;
        ++result_.timeline[round / rounds_per_sample_].lost_raw;
      }
      const Time last_chance = sent + experiment_.protection.budget;
      bool hopeless = path.is_lost_slot(last_chance);
      for (Time time = sent; hopeless && time < last_chance; time += kSlot)
        hopeless = path.is_lost_slot(time);
      hopeless_rounds += hopeless ? 1 : 0;
    }
    result_.raw_loss = ratio(lost, result_.frames);
    result_.floor = ratio(hopeless_rounds, rounds_);
  }

  const Experiment& experiment_;
  const Trace& trace_;
  Testbed testbed_;
  Frames frames_;
  size_t rounds_;
  size_t rounds_per_sample_;
  Time start_;
  std::vector<Duration> delays_;  // one way, as each round found it
  std::vector<bool> seen_;
  std::vector<uint32_t> on_time_;
  Result result_;
};

}  // namespace

Result run(const Experiment& experiment, const Trace& trace,
           const std::function<void(double)>& progress) {
  return Run(experiment, trace).play(progress);
}

double unprotected_rate(Experiment experiment) {
  experiment.protection.scheme = Scheme::kNone;
  experiment.path.bits_per_second = 0;
  const Result result = run(experiment, Trace(2000));
  const auto plain_bits = static_cast<double>(8 * experiment.flows * (experiment.size + 28));
  return (1 + result.wire_overhead) * plain_bits / to_seconds(experiment.interval);
}

}  // namespace fectun::sim
