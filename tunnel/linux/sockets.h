// The tunnel's UDP socket, the raw sockets, and their addresses.
#pragma once

#include <netinet/in.h>
#include <netpacket/packet.h>
#include <sys/socket.h>

#include <vector>

#include "tunnel/linux/system.h"
#include "tunnel/wire/ip_packet.h"

namespace fectun {

union SocketAddress {
  sockaddr any;
  sockaddr_in v4;
  sockaddr_in6 v6;
  sockaddr_ll link;
};

// Returns the address's length. Dual-stack sockets take IPv4 addresses in this form too.
socklen_t to_socket_address(const Endpoint& endpoint, SocketAddress& out);
std::optional<Endpoint> from_socket_address(const sockaddr* address);

struct LocalAddress {
  std::string interface;
  Address address;
};
// Of the interfaces that are up.
std::vector<LocalAddress> local_addresses();

// The address that the kernel would give to a datagram for there, unless that is link-local.
std::optional<Address> find_source_towards(const Address& remote);

bool set_option(const FileDescriptor& socket, int level, int name, int value);
// For both families, where the kernel has both; with the address to bind it to. It may be invalid.
std::pair<FileDescriptor, Address> open_udp_socket();
// The same, and bound. It never fragments. `setting` is what errors call
// the port.
FileDescriptor open_tunnel_socket(uint16_t port, std::string_view setting = "listen_port");
// A second one on the port of that one, which keeps to a device even if the firewall has its
// datagrams routed again. It also gets those that arrive there. It may be invalid.
FileDescriptor open_link_socket(const FileDescriptor& first, uint16_t port, uint32_t device);

// Sends frames on any device, with `cookie` as both their mark and their priority.
// `type` is SOCK_RAW, or SOCK_DGRAM for frames with no link header.
FileDescriptor open_frame_socket(uint32_t cookie, int type);

// Room for a datagram's local address, TOS and segment size.
struct alignas(cmsghdr) ControlData {
  std::array<uint8_t, 112> bytes;
};
void write_control(const Route& route, uint8_t tos, ControlData& data, msghdr& message);
// After write_control(): the kernel is to cut the message into datagrams of this size.
void write_segment_size(uint16_t size, msghdr& message);
void write_ttl(const Address& remote, uint8_t ttl, msghdr& message);

struct Received {
  Route route;
  uint8_t tos = 0;
  uint8_t ttl = 0;
  size_t segment_size = 0;  // if the kernel has joined several datagrams
};
// `message` needs only its name and control data.
Received read_control(msghdr& message);
// Lets the kernel join datagrams. Each receive then needs room for 64 KiB.
void allow_joined_datagrams(int socket);

// Sends a small packet with its own source through this host's routing and firewall, by that
// device.
void send_raw(const UdpPacket& packet, uint32_t device);

}  // namespace fectun
