#include "tunnel/linux/sockets.h"

#include <fmt/core.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netinet/udp.h>

#include "tunnel/base/text.h"

namespace fectun {
namespace {

// About a third of a second of a thousand calls.
constexpr int kSocketBuffer = 4 << 20;

template <typename Raw>
Address address_from(const Raw& raw) {
  return Address::from_bytes({reinterpret_cast<const uint8_t*>(&raw), sizeof raw});
}

template <typename Raw>
Raw raw_from(const Address& address) {
  Raw raw{};
  std::memcpy(&raw, address.bytes().data(), sizeof raw);
  return raw;
}

template <typename Value>
void append_control(msghdr& message, int level, int type, const Value& value) {
  auto* header = reinterpret_cast<cmsghdr*>(static_cast<uint8_t*>(message.msg_control) +
                                            message.msg_controllen);
  *header = {CMSG_LEN(sizeof value), level, type};
  std::memcpy(CMSG_DATA(header), &value, sizeof value);
  message.msg_controllen += CMSG_SPACE(sizeof value);
}

template <typename Value>
Value control_value(const cmsghdr* header) {
  Value value{};
  std::memcpy(&value, CMSG_DATA(header), sizeof value);
  return value;
}

}  // namespace

socklen_t to_socket_address(const Endpoint& endpoint, SocketAddress& out) {
  if (endpoint.address.is_v4()) {
    out.v4 = {AF_INET, htons(endpoint.port), raw_from<in_addr>(endpoint.address), {}};
    return sizeof out.v4;
  }
  out.v6 = {AF_INET6, htons(endpoint.port), 0, raw_from<in6_addr>(endpoint.address), 0};
  return sizeof out.v6;
}

std::optional<Endpoint> from_socket_address(const sockaddr* address) {
  if (address == nullptr || (address->sa_family != AF_INET && address->sa_family != AF_INET6))
    return std::nullopt;
  SocketAddress copy{};
  if (address->sa_family == AF_INET) {
    std::memcpy(&copy.v4, address, sizeof copy.v4);
    return Endpoint{address_from(copy.v4.sin_addr), ntohs(copy.v4.sin_port)};
  }
  std::memcpy(&copy.v6, address, sizeof copy.v6);
  return Endpoint{address_from(copy.v6.sin6_addr), ntohs(copy.v6.sin6_port)};
}

std::vector<LocalAddress> local_addresses() {
  std::vector<LocalAddress> addresses;
  ifaddrs* list = nullptr;
  if (getifaddrs(&list) != 0) return addresses;
  for (const ifaddrs* each = list; each != nullptr; each = each->ifa_next) {
    const std::optional<Endpoint> endpoint = from_socket_address(each->ifa_addr);
    if (endpoint && (each->ifa_flags & IFF_UP) != 0)
      addresses.push_back({each->ifa_name, endpoint->address});
  }
  freeifaddrs(list);
  return addresses;
}

std::optional<Address> find_source_towards(const Address& remote) {
  constexpr uint16_t kAnyPort = 9;
  SocketAddress address{};
  socklen_t length = to_socket_address({remote, kAnyPort}, address);
  const FileDescriptor udp(socket(address.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (connect(udp.get(), &address.any, length) != 0 ||
      getsockname(udp.get(), &address.any, &length) != 0)
    return std::nullopt;
  const Address source = from_socket_address(&address.any)->address;
  return source.is_link_local() ? std::nullopt : std::optional(source);
}

bool set_option(const FileDescriptor& socket, int level, int name, int value) {
  return setsockopt(socket.get(), level, name, &value, sizeof value) == 0;
}

std::pair<FileDescriptor, Address> open_udp_socket() {
  constexpr int kType = SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC;
  FileDescriptor udp(socket(AF_INET6, kType, 0));
  if (!udp.valid()) return {FileDescriptor(socket(AF_INET, kType, 0)), *Address::parse("0.0.0.0")};
  set_option(udp, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  return {std::move(udp), Address{}};
}

FileDescriptor open_frame_socket(uint32_t cookie, int type) {
  FileDescriptor frames(checked(socket(AF_PACKET, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
                                "open a packet socket, which takes CAP_NET_RAW and AF_PACKET"));
  if (!set_option(frames, SOL_SOCKET, SO_MARK, static_cast<int>(cookie)))
    fail("mark a socket", errno);
  set_option(frames, SOL_SOCKET, SO_PRIORITY, static_cast<int>(cookie));
  set_option(frames, SOL_SOCKET, SO_SNDBUFFORCE, kSocketBuffer);
  return frames;
}

namespace {

bool bind_for_tunnel(const FileDescriptor& udp, const Address& any, uint16_t port) {
  if (!any.is_v4()) {
    set_option(udp, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1);
    set_option(udp, IPPROTO_IPV6, IPV6_RECVTCLASS, 1);
    set_option(udp, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE);
    set_option(udp, IPPROTO_IPV6, IPV6_DONTFRAG, 1);
  } else {
    set_option(udp, IPPROTO_IP, IP_PKTINFO, 1);
  }
  set_option(udp, IPPROTO_IP, IP_RECVTOS, 1);
  set_option(udp, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE);
  if (!set_option(udp, SOL_SOCKET, SO_RCVBUFFORCE, kSocketBuffer))
    set_option(udp, SOL_SOCKET, SO_RCVBUF, kSocketBuffer);
  if (!set_option(udp, SOL_SOCKET, SO_SNDBUFFORCE, kSocketBuffer))
    set_option(udp, SOL_SOCKET, SO_SNDBUF, kSocketBuffer);

  SocketAddress address{};
  const socklen_t length = to_socket_address({any, port}, address);
  return bind(udp.get(), &address.any, length) == 0;
}

}  // namespace

FileDescriptor open_link_socket(const FileDescriptor& first, uint16_t port, uint32_t device) {
  auto [udp, any] = open_udp_socket();
  // The port is shared only for this moment, so that no other program can join in.
  const auto share = [&, &second = udp](int on) {
    for (const FileDescriptor* each : {&first, &std::as_const(second)})
      set_option(*each, SOL_SOCKET, SO_REUSEADDR, on);
  };
  share(1);
  const bool is_bound = set_option(udp, SOL_SOCKET, SO_BINDTOIFINDEX, static_cast<int>(device)) &&
                        bind_for_tunnel(udp, any, port);
  share(0);
  return is_bound ? std::move(udp) : FileDescriptor();
}

FileDescriptor open_tunnel_socket(uint16_t port, std::string_view setting) {
  auto [udp, any] = open_udp_socket();
  checked(udp.get(), "open a UDP socket");
  if (bind_for_tunnel(udp, any, port)) return std::move(udp);
  if (errno == EADDRINUSE) {
    throw InUse(
        fmt::format("UDP port {} is already in use; stop what holds it (see `ss -ulpn`), or set "
                    "another {}",
                    port, setting));
  }
  throw UserError(fmt::format("cannot listen on UDP port {}: {}; set a {} above 1023", port,
                              error_text(errno), setting));
}

void write_control(const Route& route, uint8_t tos, ControlData& data, msghdr& message) {
  message.msg_control = data.bytes.data();
  message.msg_controllen = 0;
  const bool v4 = route.remote.address.is_v4();
  if (tos != 0)
    append_control(message, v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_TOS : IPV6_TCLASS, int{tos});
  const bool has_source = route.local != Address{} && route.local.is_v4() == v4;
  if (!has_source && route.device == 0) return;
  if (v4) {
    append_control(message, IPPROTO_IP, IP_PKTINFO,
                   in_pktinfo{static_cast<int>(route.device),
                              has_source ? raw_from<in_addr>(route.local) : in_addr{},
                              {}});
  } else {
    append_control(
        message, IPPROTO_IPV6, IPV6_PKTINFO,
        in6_pktinfo{has_source ? raw_from<in6_addr>(route.local) : in6_addr{}, route.device});
  }
}

void write_segment_size(uint16_t size, msghdr& message) {
  append_control(message, IPPROTO_UDP, UDP_SEGMENT, size);
}

void write_ttl(const Address& remote, uint8_t ttl, msghdr& message) {
  const bool v4 = remote.is_v4();
  append_control(message, v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_TTL : IPV6_HOPLIMIT, int{ttl});
}

void allow_joined_datagrams(int socket) {
  const int on = 1;
  setsockopt(socket, IPPROTO_UDP, UDP_GRO, &on, sizeof on);
}

Received read_control(msghdr& message) {
  Route route{
      from_socket_address(static_cast<const sockaddr*>(message.msg_name)).value_or(Endpoint{}), {}};
  uint8_t tos = 0;
  uint8_t ttl = 0;
  size_t segment_size = 0;
  for (cmsghdr* header = CMSG_FIRSTHDR(&message); header != nullptr;
       header = CMSG_NXTHDR(&message, header)) {
    const bool v4 = header->cmsg_level == IPPROTO_IP;
    if (header->cmsg_level == IPPROTO_UDP) {
      segment_size = control_value<int>(header);
    } else if (header->cmsg_type == (v4 ? IP_TOS : IPV6_TCLASS)) {
      tos = v4 ? control_value<uint8_t>(header) : static_cast<uint8_t>(control_value<int>(header));
    } else if (header->cmsg_type == (v4 ? IP_TTL : IPV6_HOPLIMIT)) {
      ttl = static_cast<uint8_t>(control_value<int>(header));
    } else if (header->cmsg_type == (v4 ? IP_PKTINFO : IPV6_PKTINFO)) {
      route.local = v4 ? address_from(control_value<in_pktinfo>(header).ipi_addr)
                       : address_from(control_value<in6_pktinfo>(header).ipi6_addr);
      route.device = v4 ? control_value<in_pktinfo>(header).ipi_ifindex
                        : control_value<in6_pktinfo>(header).ipi6_ifindex;
    }
  }
  return {route, tos, ttl, segment_size};
}

void send_raw(const UdpPacket& packet, uint32_t device) {
  SocketAddress address{};
  const socklen_t length = to_socket_address({packet.key.destination.address, 0}, address);
  const FileDescriptor raw(checked(
      socket(address.any.sa_family, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_RAW), "open a raw socket"));
  set_option(raw, SOL_SOCKET, SO_BINDTOIFINDEX, static_cast<int>(device));
  wire::IpBuilder().build(packet, wire::IpBuilder::kLargest, [&](Bytes head, Bytes body) {
    std::vector<uint8_t> bytes(head.begin(), head.end());
    bytes.insert(bytes.end(), body.begin(), body.end());
    sendto(raw.get(), bytes.data(), bytes.size(), MSG_DONTWAIT, &address.any, length);
  });
}

}  // namespace fectun
