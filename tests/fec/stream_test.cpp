#include <gtest/gtest.h>

#include <bit>
#include <map>
#include <random>

#include "fec/stream_decoder.h"
#include "fec/stream_encoder.h"

namespace fectun::fec {
namespace {

// An encoder and a decoder, joined by a channel that the test controls. It checks every byte.
class Stream {
 public:
  explicit Stream(uint32_t seed) : random(seed) { decoder_.window().double_capacity(); }

  void send(bool lost, size_t size) {
    std::vector<uint8_t>& packet = sent_.emplace_back(size);
    std::ranges::generate(packet, std::ref(random));
    delays.push_back(lost ? -1 : 0);
    encoder.push({}, packet, scratch_, [&](const Parity& parity) { carry(parity, lost); });
    if (!lost) decoder_.add_packet(std::ssize(sent_) - 1, {}, packet);
    recover();
  }
  void send(bool lost) { send(lost, random() % 4 == 0 ? random() % 8 : random() % 120); }

  // One position's parity, with no packet.
  void tick(bool lost) {
    encoder.flush(
        scratch_, [](const Run&, Sequence) { return true; },
        [&](const Parity& parity) { carry(parity, lost); });
    recover();
  }

  bool all_repaired_within(int delay) const {
    return std::ranges::all_of(delays, [&](Sequence each) { return each >= 0 && each <= delay; });
  }

  std::mt19937 random;
  StreamEncoder encoder;
  std::vector<Sequence> delays;  // in packets; -1 while missing
  size_t parity_bytes = 0;
  uint64_t parity_hash = 0xcbf29ce484222325;

 private:
  void carry(const Parity& parity, bool lost) {
    parity_bytes += parity.size();
    for (const Bytes symbol : parity.symbols) {
      for (const uint8_t byte : symbol) parity_hash = (parity_hash ^ byte) * 0x100000001b3;
    }
    if (!lost) decoder_.add_parity(parity);
  }

  void recover() {
    while (const PacketWindow::Packet* packet = decoder_.recover()) {
      ASSERT_TRUE(std::ranges::equal(packet->bytes(), sent_.at(packet->sequence)));
      ASSERT_EQ(delays[packet->sequence], -1);
      delays[packet->sequence] = std::ssize(sent_) - 1 - packet->sequence;
    }
  }

  StreamEncoder::Scratch scratch_{};
  StreamDecoder decoder_;
  std::vector<std::vector<uint8_t>> sent_;
};

bool within(uint32_t window, Code code) {
  window &= low_bits(code.delay + 1);
  return std::popcount(window) <= code.random ||
         32 - std::countl_zero(window) - std::countr_zero(window) <= code.burst;
}

TEST(Stream, RepairsEveryPatternOfOneWindowForSmallCodes) {
  for (const Code& code : all_codes()) {
    if (code.delay > 7) break;
    Stream stream(1);
    stream.encoder.set_code(code);
    for (uint32_t pattern = 1; pattern <= low_bits(code.delay + 1); pattern += 2) {
      if (!within(pattern, code)) continue;
      for (int i = 0; i <= 2 * code.delay; ++i) stream.send((pattern >> i & 1) != 0);
    }
    ASSERT_TRUE(stream.all_repaired_within(code.delay))
        << code.delay << ' ' << code.burst << ' ' << code.random;
  }
}

TEST(Stream, RepairsRandomPatternsWithinEveryCode) {
  uint32_t seed = 0;
  for (const Code& code : all_codes()) {
    Stream stream(++seed);
    stream.encoder.set_code(code);
    uint32_t window = 0;
    for (int i = 0; i < 150; ++i) {
      const bool lost = i < 150 - code.delay && stream.random() % 4 < (i / 25 % 2 == 0 ? 4 : 1) &&
                        within(window << 1 | 1, code);
      window = window << 1 | (lost ? 1 : 0);
      stream.send(lost);
    }
    ASSERT_TRUE(stream.all_repaired_within(code.delay)) << "seed " << seed;
  }
}

TEST(Stream, KeepsEachCodesPromiseAcrossChangesOfCodeAndDelay) {
  for (uint32_t seed = 0; seed < 150; ++seed) {
    Stream stream(seed);
    std::vector<Code> codes;
    uint32_t window = 0;
    for (int i = 0; i < 200; ++i) {
      if (i == 0 || stream.random() % 12 == 0)
        stream.encoder.set_code(all_codes()[stream.random() % all_codes().size()]);
      codes.push_back(stream.encoder.code());
      const auto allows = [&](const Code& code) { return within(window << 1 | 1, code); };
      const bool lost =
          i < 200 - kMaxDelay && stream.random() % 2 == 0 &&
          std::all_of(codes.end() - std::min(i + 1, kMaxDelay + 1), codes.end(), allows);
      window = window << 1 | (lost ? 1 : 0);
      stream.send(lost);
    }
    for (size_t i = 0; i < codes.size(); ++i) {
      ASSERT_TRUE(stream.delays[i] >= 0 && stream.delays[i] <= codes[i].delay)
          << "seed " << seed << " packet " << i;
    }
  }
}

TEST(Stream, NeverRebuildsAWrongByteBeyondItsCode) {
  int repaired = 0;
  for (uint32_t seed = 0; seed < 100; ++seed) {
    Stream stream(seed);
    for (int i = 0; i < 300; ++i) {
      if (stream.random() % 20 == 0)
        stream.encoder.set_code(all_codes()[stream.random() % all_codes().size()]);
      if (stream.random() % 100 == 0) stream.encoder.set_code({});
      while (stream.random() % 8 == 0) stream.tick(stream.random() % 2 == 0);
      stream.send(stream.random() % 100 < 20 + seed / 2);
    }
    repaired += static_cast<int>(
        std::ranges::count_if(stream.delays, [](Sequence delay) { return delay > 0; }));
  }
  EXPECT_GT(repaired, 3000);
}

TEST(Stream, RepairsAllThatTheEquationsDetermine) {
  int beyond_promise = 0;
  for (uint32_t seed = 0; seed < 300; ++seed) {
    Stream stream(seed);
    const Code code = all_codes()[stream.random() % all_codes().size()];
    stream.encoder.set_code(code);
    LossPattern pattern = stream.random() & low_bits(29);
    pattern = (pattern & stream.random()) | 1U << kSubjectBit;
    for (int i = 0; i <= kSubjectBit + code.delay; ++i) stream.send((pattern >> i & 1) != 0);
    if (!repairs(code, pattern)) continue;
    ASSERT_GT(stream.delays[kSubjectBit], 0) << "seed " << seed;
    beyond_promise += within(pattern >> kSubjectBit, code) ? 0 : 1;
  }
  EXPECT_GT(beyond_promise, 0);
}

TEST(Stream, SendsTheParityThatIsOwedWhenTheFlowPauses) {
  Stream stream(1);
  stream.encoder.set_code({5, 3, 1});
  for (int spurt = 0; spurt < 3; ++spurt) {
    for (int i = 0; i < 10; ++i) stream.send(i >= 7);
    for (int i = 0; i < 5; ++i) stream.tick(false);
    EXPECT_FALSE(stream.encoder.owes_parity());
    EXPECT_TRUE(stream.all_repaired_within(5));
  }
}

TEST(Stream, OneLargePacketLengthensOnlyItsOwnDiagonals) {
  Stream stream(1);
  stream.encoder.set_code({5, 1, 1});
  for (int i = 0; i < 105; ++i) stream.send(false, i == 50 ? 998 : 48);
  EXPECT_EQ(stream.parity_bytes, 99 * 10 + 5 * 200U);
}

// These bytes are the wire format: every architecture, and every release, must give them.
TEST(Stream, CodedBytesArePinned) {
  Stream stream(2024);
  for (const Code& code : all_codes()) {
    stream.encoder.set_code(code);
    for (size_t i = 0; i < 16; ++i) stream.send(false, stream.random() % 400);
  }
  EXPECT_EQ(stream.parity_bytes, 4030079U);
  EXPECT_EQ(stream.parity_hash, 17519823085069174277U);
}

}  // namespace
}  // namespace fectun::fec
