// What the engine lends to all of its peers.
#pragma once

#include "fec/stream_encoder.h"
#include "tunnel/base/prefetch_list.h"
#include "tunnel/engine/local_links.h"
#include "tunnel/engine/output.h"
#include "tunnel/engine/proof/migrations.h"
#include "tunnel/engine/proof/watchlist.h"
#include "tunnel/engine/session/handshake_rate_limit.h"
#include "tunnel/policy/roster.h"

namespace fectun {

// Peers share no state but `watchlist`, `migrations`, `handshake_limit` and `peers_up`.
struct Context {
  Output& output;
  DeviceOutput& devices;
  RandomSource random;
  std::shared_ptr<const Roster> roster;
  uint64_t hash_seed = random_number(random);
  uint32_t responder_id = static_cast<uint32_t>(random_number(random) >> 40);
  Watchlist watchlist{devices, hash_seed};

  LocalLinks links{};
  Migrations migrations{devices, links, hash_seed};
  HandshakeRateLimit handshake_limit{};
  PrefetchList outbound_prefetch{};
  PrefetchList inbound_prefetch{};
  size_t peers_up = 0;
  fec::StreamEncoder::Scratch scratch{};

  const Policy& policy() const { return roster->policy(); }
  const KeyPair& identity() const { return roster->identity(); }

  // Sends a captured packet on from where it was taken.
  void bypass(const UdpPacket& packet) {
    if (const Watchlist::Holding* holding = watchlist.find(packet.key))
      devices.transmit(packet, holding->framing);
  }

  // Its headers before this host's NAT.
  FlowKey inside_of_outbound(const Sighting& sighting) const {
    const FlowKey& key = sighting.packet.key;
    if (sighting.place != Sighting::Place::kHook) return key;
    return devices.opposite(key.reversed()).value_or(key);
  }

  // For each peer and direction. Flows that are never taken must leave room for those that are.
  size_t most_watched() const { return 2 * policy().max_flows; }
};

}  // namespace fectun
