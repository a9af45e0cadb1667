#include <gtest/gtest.h>

#include <random>
#include <set>

#include "fec/stream_decoder.h"

namespace fectun::fec {
namespace {

constexpr size_t kSymbol = 16;
constexpr size_t kFullSize = 8 * kSymbol - kLengthPrefix;

// A sender and a decoder, joined by a channel that the test controls. It checks every byte.
class Spans {
 public:
  explicit Spans(uint32_t seed) : random(seed) {
    while (sent_.capacity() < 2 * SpanParity::kMaxPackets) {
      sent_.double_capacity();
      decoder_.window().double_capacity();
    }
  }

  void send(size_t size, bool lost) {
    std::vector<uint8_t> packet(size);
    std::ranges::generate(packet, std::ref(random));
    sent_.store(next, {}, packet);
    missing.insert(next++);
    if (!lost) copy(next - 1);
  }

  void copy(Sequence sequence) {
    missing.erase(sequence);
    decoder_.add_packet(sequence, {}, sent_.find(sequence)->bytes());
    recover();
  }

  // Over the latest `packets`. Returns its bytes.
  Bytes parity(size_t packets, size_t count, size_t due = 0, int late = 0) {
    packets = std::min<size_t>(packets, next);
    SpanParity span{
        next - static_cast<Sequence>(packets), packets, due, late, key_, kSymbol, {}, {}};
    key_ += static_cast<uint16_t>(count);
    encode(span, sent_, count, symbols_.data());
    decoder_.add_parity(span);
    recover();
    return span.symbols;
  }

  size_t footprint() const { return decoder_.footprint(); }

  std::mt19937 random;
  Sequence next = 0;
  std::set<Sequence> missing;

 private:
  void recover() {
    while (const PacketWindow::Packet* packet = decoder_.recover()) {
      ASSERT_TRUE(std::ranges::equal(packet->bytes(), sent_.find(packet->sequence)->bytes()));
      ASSERT_EQ(missing.erase(packet->sequence), 1U);
    }
  }

  PacketWindow sent_;
  StreamDecoder decoder_;
  uint16_t key_ = 65530;
  std::array<uint8_t, 16 * kSymbol> symbols_{};
};

// Random sums are dependent once in 255 times, and then need one more.
TEST(Spans, AnyLossesNeedAsManySymbolsAsTheyHaveWhateverTheLargestPacket) {
  int unlucky = 0;
  for (uint32_t seed = 0; seed < 500; ++seed) {
    Spans spans(seed);
    int lost_symbols = 0;
    for (int i = 0; i < 60; ++i) {
      const size_t size = spans.random() % (kFullSize + 1);
      const bool lost = i == 7 || spans.random() % 100 < seed % 30;
      lost_symbols += lost ? SpanParity::length_of(size, kSymbol) : 0;
      spans.send(size, lost);
    }
    for (int i = 1; i < lost_symbols; ++i) spans.parity(60, 1);
    ASSERT_FALSE(spans.missing.empty()) << seed;
    spans.parity(60, 1);
    unlucky += spans.missing.empty() ? 0 : 1;
    spans.parity(60, 2);
    ASSERT_TRUE(spans.missing.empty()) << seed;
  }
  EXPECT_LE(unlucky, 6);
}

// With 4 late symbols in 8, the overhead is a half. Summing all alike would need twice that.
TEST(Spans, LateSymbolsRepairABurstOfHalfTheSpanByEachDeadline) {
  constexpr Sequence kSize = 20;
  int late_packets = 0;
  for (uint32_t seed = 0; seed < 50; ++seed) {
    Spans spans(seed);
    const Sequence first_lost = 40 + seed;
    for (Sequence now = 0; now < 150; ++now) {
      const bool lost = now >= first_lost && now < first_lost + kSize / 2;
      if (now >= kSize && !lost) spans.parity(kSize, 4, 1, 4);
      late_packets += static_cast<int>(spans.missing.count(now - kSize));
      spans.send(kFullSize, lost);
    }
  }
  EXPECT_LE(late_packets, 10) << "of 500";
}

TEST(Spans, ACopyLetsTheParityInHandRepairAnotherPacket) {
  Spans spans(1);
  for (int i = 0; i < 10; ++i) spans.send(kFullSize, i == 2 || i == 5);
  spans.parity(10, 9);
  EXPECT_EQ(spans.missing.size(), 2U);
  spans.copy(5);
  EXPECT_TRUE(spans.missing.empty());
}

TEST(Spans, RepairResumesAfterAnyLossesInBoundedMemory) {
  for (uint32_t seed = 0; seed < 10; ++seed) {
    Spans spans(seed);
    const size_t span = 10 + seed * 27;
    for (int i = 0; i < 1500; ++i) {
      const bool lost = spans.random() % 100 < (i / 300 % 2 == 1 ? 70U : 8U);
      spans.send(spans.random() % (kFullSize + 1), lost);
      if (i % 4 == 0) spans.parity(span, 1 + spans.random() % 8, 0, i / 50 % 3);
      if (spans.missing.contains(i - 3) && spans.random() % 10 == 0) spans.copy(i - 3);
    }
    for (size_t i = 0; i < span; ++i) spans.send(kFullSize, i == 3);
    spans.parity(span, 10);
    EXPECT_FALSE(spans.missing.contains(spans.next - static_cast<Sequence>(span) + 3)) << seed;
    EXPECT_LT(spans.footprint(), 700'000U);
  }
}

TEST(Spans, CodedBytesArePinned) {
  Spans spans(2026);
  uint64_t hash = 0xcbf29ce484222325;
  for (int i = 0; i < 300; ++i) {
    spans.send(spans.random() % (kFullSize + 1), false);
    for (const uint8_t byte : spans.parity(40, 3, i % 2, i % 9))
      hash = (hash ^ byte) * 0x100000001b3;
  }
  EXPECT_EQ(hash, 12516631597163619402U);
}

}  // namespace
}  // namespace fectun::fec
