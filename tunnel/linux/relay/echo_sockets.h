// Pings a host, and hears its answers.
#pragma once

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>
#include <sys/epoll.h>

#include <array>
#include <functional>

#include "tunnel/linux/sockets.h"
#include "tunnel/wire/ip_packet.h"

namespace fectun {

// Each family's socket is opened when it is first needed, since it gets every echo reply.
class EchoSockets {
 public:
  explicit EchoSockets(uint16_t id)
      : id_(id), ready_(checked(epoll_create1(EPOLL_CLOEXEC), "create an epoll instance")) {}

  void send(const Address& remote) {
    const bool v4 = remote.is_v4();
    FileDescriptor& raw = sockets_[v4 ? 0 : 1];
    if (!raw.valid()) raw = open(v4);
    std::array<uint8_t, kSize> request{};
    Writer out(request);
    out.u16((v4 ? ICMP_ECHO : ICMP6_ECHO_REQUEST) << 8);
    // All but the type sums to 0xffff, so the checksum is fixed. The kernel works out IPv6's.
    out.u16(v4 ? ~(ICMP_ECHO << 8) : 0);
    for (const uint16_t word :
         {id_, ++sequence_, static_cast<uint16_t>(~id_), static_cast<uint16_t>(~sequence_)})
      out.u16(word);
    SocketAddress address{};
    const socklen_t length = to_socket_address({remote, 0}, address);
    sendto(raw.get(), request.data(), request.size(), 0, &address.any, length);
  }

  int fd() const { return ready_.get(); }
  // One answer of each family at most.
  void read(const std::function<void(const Address&)>& visit) const {
    for (const FileDescriptor& raw : sockets_) {
      std::array<uint8_t, 128> bytes{};
      SocketAddress address{};
      socklen_t length = sizeof address;
      const ssize_t size =
          recvfrom(raw.get(), bytes.data(), bytes.size(), 0, &address.any, &length);
      if (size < static_cast<ssize_t>(kSize)) continue;
      // IPv4's header comes before it.
      Reader reply(Bytes(bytes).first(size).last(kSize).subspan(4));
      if (reply.u16() == id_) visit(from_socket_address(&address.any)->address);
    }
  }

 private:
  static constexpr size_t kSize = 12;
  static constexpr int kIcmpFilter = 1;  // <linux/icmp.h> clashes with the C library's headers

  FileDescriptor open(bool v4) const {
    FileDescriptor raw(socket(v4 ? AF_INET : AF_INET6, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC,
                              v4 ? int{IPPROTO_ICMP} : int{IPPROTO_ICMPV6}));
    icmp6_filter filter;
    ICMP6_FILTER_SETBLOCKALL(&filter);
    ICMP6_FILTER_SETPASS(ICMP6_ECHO_REPLY, &filter);
    if (v4) set_option(raw, SOL_RAW, kIcmpFilter, ~(1 << ICMP_ECHOREPLY));
    if (!v4) setsockopt(raw.get(), IPPROTO_ICMPV6, ICMP6_FILTER, &filter, sizeof filter);
    epoll_event event{EPOLLIN, {}};
    epoll_ctl(fd(), EPOLL_CTL_ADD, raw.get(), &event);
    return raw;
  }

  uint16_t id_;
  uint16_t sequence_ = 0;
  FileDescriptor ready_;
  std::array<FileDescriptor, 2> sockets_{FileDescriptor(), FileDescriptor()};
};

}  // namespace fectun
