// A site, its relay, and calls to a service that runs no fectun.
#pragma once

#include <string>

#include "tests/support/call.h"

namespace fectun::test {

Endpoint at(const char* address, uint16_t port);
std::vector<uint8_t> stun_request();
std::vector<uint8_t> bytes_of_text(std::string_view text);

inline const std::vector<uint8_t> kRegister =
    bytes_of_text("REGISTER sip:example.org SIP/2.0\r\n\r\n");
inline const std::vector<uint8_t> kRtp(172, 0x80);

// The far side of the path is the internet, in which both the relay and the services are.
class Relayed : public sim::Testbed {
 public:
  // The site relays meetings, and all UDP to 198.18.0.0/24. Both hosts have run for 2 s.
  explicit Relayed(const std::function<void(Relayed&)>& adjust = {}, uint64_t seed = 1);

  Host& site() { return host(0); }
  Host& relay() { return host(1); }
  // A service's packet, to the site or to one of the relay's ports.
  void answer(const UdpPacket& packet);
  // Runs in steps of a millisecond, in which the services hear what the relay has sent.
  void wait(Duration duration);
  // Of the site's flow to there: "relayed", or else the cause. Empty if it is not shown.
  std::string fate_of(const Endpoint& destination);
  EngineStatus site_status();

  std::function<void(const UdpPacket&)> on_service = [](const UdpPacket&) {};
  std::function<void(const UdpPacket&)> on_phone = [](const UdpPacket&) {};
  bool answers_pings = true;

 private:
  RingQueue<std::pair<UdpPacket, std::array<uint8_t, 1500>>> sent_by_relay_;
};

// Sends one packet, which the service answers. Returns the source that it saw.
Endpoint ask(Relayed& bed, uint16_t port, const Endpoint& to, Bytes payload);
bool is_relays(Relayed& bed, const Endpoint& source);

// A call in both directions. The service answers the last source that it has heard.
class Meeting {
 public:
  // With `ice`, the phone checks its path every 0.5 s, and only that changes the source.
  explicit Meeting(Relayed& bed, bool ice = true, uint16_t port = 50000);
  Meeting(const Meeting&) = delete;
  Meeting& operator=(const Meeting&) = delete;
  ~Meeting();

  void talk(Duration duration);
  void reserve(size_t packets);
  // Each source that the service has heard speech from, in turn: A for the site, and B for its
  // relay.
  std::string sources() const { return sources_; }
  // Of the packets from that time on, in the direction that has lost more.
  size_t lost(Time since = kLongAgo) const;

  FlowKey key;
  std::optional<Endpoint> answers_to;  // in place of the source
  bool is_silent = false;              // the service
  std::function<bool(const Endpoint&)> admits = [](const Endpoint&) { return true; };
  size_t doubled = 0;

 private:
  struct Speech {
    Time sent;
    std::array<bool, 2> heard{};  // by the service, and by the phone
  };

  void on_service(const UdpPacket& packet);
  void note(const UdpPacket& packet, int hearer);

  Relayed& bed_;
  bool ice_;
  std::optional<Endpoint> latched_;
  Endpoint last_source_;
  std::string sources_;
  std::vector<Speech> speech_;
  std::vector<uint8_t> check_ = stun_request();
};

}  // namespace fectun::test
