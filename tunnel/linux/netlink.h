// Requests and dumps on a netlink socket, through libmnl.
#pragma once

#include <libmnl/libmnl.h>

#include <functional>
#include <memory>
#include <vector>

#include "tunnel/base/address.h"

namespace fectun {

class Netlink {
 public:
  using Visitor = std::function<void(const nlmsghdr&)>;

  // With `groups`, it does not block, and receives those groups' notifications.
  explicit Netlink(int bus, std::initializer_list<int> groups = {});

  // Starts a request whose fixed header is `header`. Add attributes to the result, then call().
  template <typename Header>
  nlmsghdr* begin(uint16_t type, uint16_t flags, const Header& header) {
    nlmsghdr* message = begin(type, flags);
    *static_cast<Header*>(mnl_nlmsg_put_extra_header(message, sizeof header)) = header;
    return message;
  }
  // Returns 0 or the kernel's errno.
  int call(const Visitor& visit = {});

  // Sends messages that ask for no reply, and that the kernel handles before it returns.
  struct Failure {
    int error = 0;
    uint32_t sequence = 0;
  };
  Failure send_batch(Bytes messages);

  // Reads the notifications that are waiting. False if some were lost.
  bool drain(const Visitor& visit);
  // Reads one datagram of them, without waiting. Returns 0 or errno.
  int read_one(const Visitor& visit);

  int fd() const { return mnl_socket_get_fd(socket_.get()); }
  uint32_t port() const { return mnl_socket_get_portid(socket_.get()); }

 private:
  nlmsghdr* begin(uint16_t type, uint16_t flags);

  std::unique_ptr<mnl_socket, int (*)(mnl_socket*)> socket_;
  std::vector<char> buffer_;
  uint32_t sequence_ = 0;
};

template <typename Header>
const Header& header_of(const nlmsghdr& message) {
  return *static_cast<const Header*>(mnl_nlmsg_get_payload(&message));
}

// Null if the message has no such attribute after its fixed header.
const nlattr* find_attribute(const nlmsghdr& message, size_t header_size, uint16_t type);
// The same for a number in the machine's order; zero if there is none.
uint32_t u32_or_zero(const nlmsghdr& message, size_t header_size, uint16_t type);
// These take null for an attribute with nothing in it.
std::vector<const nlattr*> nested_in(const nlattr* outer);
const nlattr* find_nested(const nlattr* outer, uint16_t type);
Bytes bytes_of(const nlattr* attribute);
std::string text_in(const nlattr* attribute);
std::optional<Address> address_in(const nlattr* attribute);
// This host's own, from a message about an address; a point-to-point device also has the other
// end's.
std::optional<Address> assigned_address(const nlmsghdr& message);

inline constexpr unsigned kLowerUp = 1 << 16;  // IFF_LOWER_UP, which <net/if.h> lacks

}  // namespace fectun
