#include "tunnel/linux/relay/relay_ports.h"

#include <netinet/in.h>
#include <sys/epoll.h>
#include <sys/resource.h>
// The kernel's headers must follow the C library's.
#include <linux/errqueue.h>

#include <cerrno>
#include <cstring>
#include <fstream>

#include "tunnel/linux/sockets.h"

namespace fectun {
namespace {

constexpr size_t kReadySockets = 128;
constexpr size_t kPacketsOfSocket = 4;
constexpr size_t kLargestPacket = 65536;
// A video's key frame.
constexpr int kPortBuffer = 1 << 20;
// For the daemon's own files and connections.
constexpr rlim_t kSpareDescriptors = 400;

bool has_spare_descriptors(int latest) {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  if (latest + kSpareDescriptors < limit.rlim_cur) return true;
  limit.rlim_cur = limit.rlim_max;
  return setrlimit(RLIMIT_NOFILE, &limit) == 0 && latest + kSpareDescriptors < limit.rlim_cur;
}

}  // namespace

RelayPorts::RelayPorts()
    : ready_(checked(epoll_create1(EPOLL_CLOEXEC), "create an epoll instance")) {}

bool RelayPorts::open(uint16_t port) {
  auto [udp, any] = open_udp_socket();
  if (!udp.valid() || !has_spare_descriptors(udp.get())) return false;
  for (const int option : {IP_RECVTOS, IP_RECVTTL, IP_RECVERR})
    set_option(udp, IPPROTO_IP, option, 1);
  for (const int option : {IPV6_RECVTCLASS, IPV6_RECVHOPLIMIT, IPV6_RECVERR})
    set_option(udp, IPPROTO_IPV6, option, 1);
  // The site knows nothing of the way beyond, so a narrow link there cuts its packets.
  set_option(udp, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT);
  set_option(udp, SOL_SOCKET, SO_RCVBUFFORCE, kPortBuffer);
  SocketAddress address{};
  const socklen_t length = to_socket_address({any, port}, address);
  epoll_event event{EPOLLIN, {.u32 = port}};
  if (bind(udp.get(), &address.any, length) != 0 ||
      epoll_ctl(fd(), EPOLL_CTL_ADD, udp.get(), &event) != 0)
    return false;
  buffers_.resize(kPacketsOfSocket * kLargestPacket);
  sockets_[port] = std::move(udp);
  return true;
}

bool RelayPorts::send(const UdpPacket& packet) {
  SocketAddress address{};
  iovec bytes{const_cast<uint8_t*>(packet.payload.data()), packet.payload.size()};
  msghdr message{
      &address, to_socket_address(packet.key.destination, address), &bytes, 1, nullptr, 0, 0};
  ControlData control;
  write_control({packet.key.destination, {}}, packet.tos, control, message);
  write_ttl(packet.key.destination.address, packet.ttl, message);
  const int udp = sockets_.at(packet.key.source.port).get();
  // The first may fail for an ICMP error that another destination has just sent.
  return sendmsg(udp, &message, 0) >= 0 || (errno != EAGAIN && sendmsg(udp, &message, 0) >= 0);
}

PortRange RelayPorts::client_ports() {
  // Linux's default. A host that has widened it downwards has services there all the same.
  constexpr PortRange kUsual{32768, 60999};
  PortRange range = kUsual;
  std::ifstream("/proc/sys/net/ipv4/ip_local_port_range") >> range.first >> range.last;
  if (range.last > kUsual.first) range.first = std::max(range.first, kUsual.first);
  return range;
}

std::vector<PortRange> RelayPorts::reserved_ports() {
  std::vector<PortRange> ranges;
  std::ifstream list("/proc/sys/net/ipv4/ip_local_reserved_ports");
  for (uint16_t first = 0; list >> first; list.ignore()) {
    ranges.push_back({first, first});
    if (list.peek() == '-') list.ignore() >> ranges.back().last;
  }
  return ranges;
}

size_t RelayPorts::read(const Visitors& visitors) {
  std::array<epoll_event, kReadySockets> ready;
  const int count = epoll_wait(fd(), ready.data(), ready.size(), 0);
  size_t packets = 0;
  for (const epoll_event& event : std::span(ready).first(std::max(count, 0))) {
    const auto port = static_cast<uint16_t>(event.data.u32);
    // A visitor may have closed it.
    if ((event.events & EPOLLERR) != 0 && sockets_.contains(port)) read_error(port, visitors);
    if (sockets_.contains(port)) packets += read_packets(port, visitors);
  }
  return packets;
}

size_t RelayPorts::read_packets(uint16_t port, const Visitors& visitors) {
  struct Parts {
    iovec bytes;
    SocketAddress address;
    ControlData control;
  };
  std::array<Parts, kPacketsOfSocket> parts;
  std::array<mmsghdr, kPacketsOfSocket> messages;
  for (size_t i = 0; i < kPacketsOfSocket; ++i) {
    auto& [bytes, address, control] = parts[i];
    bytes = {&buffers_[i * kLargestPacket], kLargestPacket};
    messages[i].msg_hdr = {&address, sizeof address, &bytes, 1, &control, sizeof control, 0};
  }
  const size_t count =
      std::max(recvmmsg(sockets_.at(port).get(), messages.data(), messages.size(), 0, nullptr), 0);
  for (size_t i = 0; i < count; ++i) {
    const Received received = read_control(messages[i].msg_hdr);
    visitors.packet({{received.route.remote, {{}, port}},
                     received.tos,
                     received.ttl,
                     Bytes(buffers_).subspan(i * kLargestPacket, messages[i].msg_len)});
  }
  return count;
}

void RelayPorts::read_error(uint16_t port, const Visitors& visitors) {
  struct Report {
    sock_extended_err error;
    SocketAddress reporter;
  };
  SocketAddress remote{};
  std::array<ControlData, 2> control;
  msghdr message{&remote, sizeof remote, nullptr, 0, &control, sizeof control, 0};
  if (recvmsg(sockets_.at(port).get(), &message, MSG_ERRQUEUE) < 0) return;
  for (cmsghdr* header = CMSG_FIRSTHDR(&message); header != nullptr;
       header = CMSG_NXTHDR(&message, header)) {
    if (header->cmsg_type != (header->cmsg_level == IPPROTO_IP ? IP_RECVERR : IPV6_RECVERR))
      continue;
    Report report{};
    std::memcpy(&report, CMSG_DATA(header),
                std::min(sizeof report, header->cmsg_len - CMSG_LEN(0)));
    const sock_extended_err& error = report.error;
    const std::optional<Endpoint> to = from_socket_address(&remote.any);
    const std::optional<Endpoint> reporter = from_socket_address(&report.reporter.any);
    if (!to || !reporter ||
        (error.ee_origin != SO_EE_ORIGIN_ICMP && error.ee_origin != SO_EE_ORIGIN_ICMP6))
      return;
    const auto mtu = static_cast<uint16_t>(error.ee_errno == EMSGSIZE ? error.ee_info : 0);
    visitors.error(port, *to, {reporter->address, error.ee_type, error.ee_code, mtu});
  }
}

}  // namespace fectun
