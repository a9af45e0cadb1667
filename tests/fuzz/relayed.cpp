// A relay that sends its site anything, while the site's calls begin, move and end. The site
// delivers only to a socket that has sent, from an address that it has sent to or has named.
#include "tests/support/rogue_peer.h"

namespace {

// Reads the site's permits, which name them.
void note_sockets(fectun::test::RoguePeer& rogue, std::vector<fectun::wire::SocketId>& sockets) {
  using namespace fectun;
  for (const std::vector<uint8_t>& datagram : std::exchange(rogue.datagrams, {})) {
    const std::vector<uint8_t> frames = rogue.frames_of(datagram);
    for (Reader in(frames); in.ok() && !in.empty();) {
      const wire::Frame frame = wire::read_frame(in);
      const auto* permit = std::get_if<wire::PermitFrame>(&frame);
      if (permit != nullptr && std::ranges::count(sockets, permit->permission.socket) == 0)
        sockets.push_back(permit->permission.socket);
    }
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace fectun;
  static const std::array remotes{*Address::parse("203.0.113.1"), *Address::parse("203.0.113.2"),
                                  *Address::parse("198.18.0.2"), *Address::parse("198.18.0.3")};
  static const std::array locals{*Address::parse("10.1.0.2"), *Address::parse("10.3.0.2")};
  // STUN, RTP, SIP and WireGuard.
  static const std::array<std::array<uint8_t, 32>, 4> payloads{
      {{0, 1, 0, 12, 0x21, 0x12, 0xa4, 0x42}, {0x80}, {"BYE sip:"}, {4}}};
  const Network provider{*Address::parse("198.18.0.0"), 24};
  test::RoguePeer rogue([&](Policy& policy) {
    policy.rules.assign(2, {});
    policy.rules[0].name = "provider";
    policy.rules[0].networks = {provider};
    policy.rules[1].traffic = Traffic::kMeetings;
    for (Rule& rule : policy.rules) rule.via = {"rogue"};
  });
  Engine& engine = rogue.engine();
  engine.set_survey(
      {.own = Owners({{Network::host(locals[0]), 0}, {Network::host(locals[1]), 0}})});

  std::set<std::pair<uint16_t, Address>> sent;
  std::vector<wire::SocketId> sockets{1};
  Reader in({data, size});
  for (int step = 0; step < 64 && !in.empty(); ++step) {
    const uint8_t action = in.u8();
    const uint8_t number = in.u8();
    const FlowKey key{{locals[number % 2], static_cast<uint16_t>(4000 + number / 2 % 2)},
                      {remotes[number / 4 % 4], static_cast<uint16_t>(5060 + number / 16 % 2)}};
    const Bytes payload = payloads[number / 64];
    note_sockets(rogue, sockets);
    const wire::SocketId socket = sockets[in.u8() % sockets.size()];
    if (action % 8 == 0) {
      sent.emplace(key.source.port, key.destination.address);
      engine.handle_candidate({{key, 0, 64, payload}, {1U + number % 2}, action < 192},
                              rogue.now());
      engine.handle_packet({key, 0, 64, payload}, {}, rogue.now());
    } else if (action % 8 == 1) {
      wire::OpenFrame open = test::RoguePeer::open(action / 32);
      open.name = wire::RelayedName{socket, key.destination, true};
      rogue.send(open, wire::DataFrame{open.flow, in.u8(), false, std::nullopt, 0, payload});
    } else if (action % 8 == 2) {
      rogue.send(wire::IcmpFrame{socket, key.destination, {remotes[0], in.u8(), in.u8(), 0}});
    } else if (action % 8 == 3) {
      engine.handle_direct_answer({key.reversed(), 0, 64, payload}, rogue.now());
    } else if (action % 8 == 4) {
      rogue.wait(1ms * number * (action / 8) * (action / 8));
    } else if (action % 8 == 5) {
      rogue.send(wire::AckFrame{number, {}, {}, 0, {1U + action / 8}},
                 wire::RelayOfferFrame{action < 224});
    } else {
      rogue.send_frames(in.take(number));
    }
  }
  rogue.wait(200ms);
  EngineStatus status;
  engine.list_relayed(status, rogue.now());
  for (const auto& [source, destination] : rogue.delivered) {
    const auto hears = [&](const auto& each) {
      return each.first == destination.port &&
             (each.second == source.address ||
              (provider.contains(each.second) && provider.contains(source.address)));
    };
    if (std::ranges::none_of(sent, hears)) std::abort();
  }
  return 0;
}
