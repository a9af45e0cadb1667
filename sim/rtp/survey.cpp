#include "sim/rtp/survey.h"

#include "sim/rtp/delays.h"

namespace fectun::sim {
namespace {

constexpr uint64_t kShortStream = 250;
constexpr Duration kPause = 100ms;
constexpr int kMostSiblings = 16;
constexpr Duration kLeastInterlude = 500ms;
constexpr size_t kMostUntimed = 600'000;

}  // namespace

double RtpStream::loss() const {
  return static_cast<double>(counts.lost) / static_cast<double>(counts.expected());
}

double RtpStream::badness() const {
  const auto expected = static_cast<double>(counts.expected());
  const double weight = std::min(1.0, expected / kShortStream);
  return static_cast<double>(counts.lost + late) / expected * weight * weight;
}

std::optional<NumberedPacket> Survey::add(const RtpPacket& packet, uint64_t frame) {
  if (open_.size() >= most_open_) make_room();
  const auto [found, added] = open_.try_emplace({packet.flow, packet.ssrc});
  Open& open = found->second;
  if (added) open.stream = {packet.flow, packet.ssrc, packet.type, frame};
  const std::optional<NumberedPacket> numbered =
      open.numbering.add(packet, was_stood_in_for(found, packet));
  if (added || packet.arrival - open.last_arrival > kPause) {
    open.run_start = frame;
    open.run_start_time = packet.arrival;
  }
  open.last_arrival = packet.arrival;
  open.last_sequence = packet.sequence;
  open.stream.last_frame = frame;
  // Boyer and Moore's majority vote.
  if (open.type_lead == 0) open.stream.type = packet.type;
  open.type_lead += packet.type == open.stream.type ? 1 : -1;
  if (numbered && budget_) {
    open.untimed.push_back(*numbered);
    if (++untimed_ == kMostUntimed) {
      for (auto& [key, each] : open_) time_packets(each);
    }
  }
  return numbered;
}

// A gap is no loss if another SSRC took this one's place between the same ports: it went on with
// the same sequence numbers, as some gateways' DTMF does, or it played while this one was on hold.
bool Survey::was_stood_in_for(Table::const_iterator stream, const RtpPacket& packet) const {
  const Open& own = stream->second;
  const int missing = own.numbering.ahead(packet) - 1;
  if (missing <= 0) return false;
  auto each = stream;
  for (int back = 0; back < kMostSiblings && each != open_.begin(); ++back, --each) {
    if (std::prev(each)->first.first != packet.flow) break;
  }
  for (int seen = 0; seen < 2 * kMostSiblings && each != open_.end(); ++seen, ++each) {
    if (each->first.first != packet.flow) break;
    const Open& other = each->second;
    if (other.stream.last_frame <= own.stream.last_frame) continue;
    const bool shares_numbers = static_cast<uint16_t>(packet.sequence - other.last_sequence) == 1 &&
                                !other.numbering.has(own.last_sequence);
    const Duration away = packet.arrival - own.last_arrival;
    const bool took_over = other.run_start > own.stream.last_frame && away >= kLeastInterlude &&
                           other.last_arrival - other.run_start_time >= away / 2;
    if (shares_numbers || took_over) return true;
  }
  return false;
}

// Closes the half that was heard longest ago: of what is not RTP, if there is much of that.
void Survey::make_room() {
  const auto is_noise = [](const auto& each) { return !each.second.numbering.is_rtp(); };
  const bool only_noise =
      static_cast<size_t>(std::ranges::count_if(open_, is_noise)) > most_open_ / 4;
  std::vector<uint64_t> frames;
  for (const auto& each : open_) {
    if (!only_noise || is_noise(each)) frames.push_back(each.second.stream.last_frame);
  }
  const auto middle = frames.begin() + std::ssize(frames) / 2;
  std::ranges::nth_element(frames, middle);
  for (auto each = open_.begin(); each != open_.end();) {
    const bool goes = each->second.stream.last_frame <= *middle && (!only_noise || is_noise(*each));
    if (goes) keep(each->second);
    each = goes ? open_.erase(each) : std::next(each);
  }
}

void Survey::time_packets(Open& open) {
  std::vector<NumberedPacket> packets = std::exchange(open.untimed, {});
  untimed_ -= packets.size();
  if (!budget_ || packets.empty() || !open.numbering.is_rtp()) return;
  std::ranges::sort(packets, {}, &NumberedPacket::number);
  open.stream.late += count_late(packets, *budget_);
}

void Survey::keep(Open& open) {
  time_packets(open);
  if (!open.numbering.is_rtp()) return;
  if (kept_.size() == most_kept_) {
    const auto middle = kept_.begin() + std::ssize(kept_) / 2;
    std::ranges::nth_element(kept_, middle, std::greater{}, &RtpStream::badness);
    forgotten_ += kept_.end() - middle;
    kept_.erase(middle, kept_.end());
  }
  kept_.emplace_back(open.stream).counts = open.numbering.counts();
}

std::deque<RtpStream> Survey::finish() {
  for (auto& [key, open] : open_) keep(open);
  open_.clear();
  std::ranges::sort(kept_, {}, &RtpStream::first_frame);
  return std::move(kept_);
}

}  // namespace fectun::sim
