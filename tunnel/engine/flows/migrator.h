// Flow migration: keeps a taken flow in the tunnel when the host moves it to another link.
#pragma once

#include <functional>
#include <map>

#include "tunnel/engine/flows/flow_table.h"
#include "tunnel/engine/host/address_holds.h"

namespace fectun {

// On the other link a flow may have another source, by the kernel's choice or by masquerade. It is
// still sent as the flow that was proven, and its replies are given the new headers.
class Migrator {
 public:
  using Place = Migration::Place;

  // `on_discard` hears of each reply that has waited in vain.
  Migrator(DeviceOutput& devices, const LocalLinks& links, AddressHolds& holds, FlowTable& flows,
           std::function<void(WriteOwner)> on_discard)
      : devices_(devices),
        links_(links),
        holds_(holds),
        flows_(flows),
        on_discard_(std::move(on_discard)) {}

  // Works out the flow's home link, after its device or the links have changed.
  void find_home(OutboundFlow& flow) const;
  // Whether its source was a link's address, and no longer is.
  bool has_lost_address(const OutboundFlow& flow) const {
    return flow.home.from_link && !links_.has(flow.key.source.address);
  }

  // For a taken flow: starts following it if it has a home link, and stops if it has none.
  void update(OutboundFlow& flow);
  void stop(OutboundFlow& flow);
  // Tells the kernel whether a followed flow is at home. Call it for each packet.
  void check_home(OutboundFlow& flow);
  void on_links_change(Time now) { links_changed_ = now; }

  bool is_idle() const { return by_destination_.empty(); }
  // The followed flow that has sent a packet with these new headers; null if there is none.
  OutboundFlow* identify(const Place& seen);
  // One of a followed flow's packets has been seen there.
  void note(OutboundFlow& flow, const Place& seen, Time now);
  // That device may be its home link, come back as a new device.
  void adopt_device(OutboundFlow& flow, const Framing& framing);

  // Delivers at the device of `link`, or wherever the reverse flow has moved to.
  void deliver(const UdpPacket& packet, const Framing& framing, wire::LinkIndex link,
               WriteOwner owner, Time now);

 private:
  void set_home(OutboundFlow& flow, bool is_there);
  void note_place(OutboundFlow& flow, const Place& seen, Time now);
  FlowKey before_nat(const FlowKey& key);
  void exempt(Migration& migration, const FlowKey& before_nat, uint32_t device);
  void forget(OutboundFlow& flow, size_t other);
  bool awaits_nat(const OutboundFlow& flow, Time now);
  void discard_waiting(Migration& migration, size_t count);
  void hand_over(const Migration* migration, UdpPacket packet, Framing framing,
                 wire::LinkIndex link, WriteOwner owner);

  DeviceOutput& devices_;
  const LocalLinks& links_;
  AddressHolds& holds_;
  FlowTable& flows_;
  std::function<void(WriteOwner)> on_discard_;
  std::map<FlowKey, OutboundFlow*> by_destination_;  // the keys are reversed
  Time links_changed_ = kLongAgo;
};

}  // namespace fectun
