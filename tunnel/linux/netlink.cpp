#include "tunnel/linux/netlink.h"

#include <linux/if_addr.h>

#include <cerrno>

#include "tunnel/linux/system.h"

namespace fectun {
namespace {

constexpr size_t kBufferSize = 32768;

}  // namespace

Netlink::Netlink(int bus, std::initializer_list<int> groups)
    : socket_(mnl_socket_open2(bus, SOCK_CLOEXEC | (groups.size() > 0 ? SOCK_NONBLOCK : 0)),
              mnl_socket_close),
      buffer_(kBufferSize) {
  if (!socket_ || mnl_socket_bind(socket_.get(), 0, MNL_SOCKET_AUTOPID) < 0)
    fail("open a netlink socket", errno);
  // Lets the kernel filter dumps, which matters on a router with a full table.
  int on = 1;
  mnl_socket_setsockopt(socket_.get(), NETLINK_GET_STRICT_CHK, &on, sizeof on);
  for (int group : groups)
    mnl_socket_setsockopt(socket_.get(), NETLINK_ADD_MEMBERSHIP, &group, sizeof group);
}

nlmsghdr* Netlink::begin(uint16_t type, uint16_t flags) {
  nlmsghdr* message = mnl_nlmsg_put_header(buffer_.data());
  message->nlmsg_type = type;
  message->nlmsg_flags =
      NLM_F_REQUEST | flags | ((flags & NLM_F_DUMP) == NLM_F_DUMP ? 0 : NLM_F_ACK);
  message->nlmsg_seq = ++sequence_;
  return message;
}

int Netlink::call(const Visitor& visit) {
  const auto* request = reinterpret_cast<const nlmsghdr*>(buffer_.data());
  if (mnl_socket_sendto(socket_.get(), request, request->nlmsg_len) < 0) return errno;
  // Not mnl_cb_run, which abandons a dump that a change interrupts, and leaves its rest unread.
  while (true) {
    auto left =
        static_cast<int>(mnl_socket_recvfrom(socket_.get(), buffer_.data(), buffer_.size()));
    if (left < 0) return errno;
    for (const auto* message = request; mnl_nlmsg_ok(message, left);
         message = mnl_nlmsg_next(message, &left)) {
      if (message->nlmsg_seq != sequence_) continue;
      if (message->nlmsg_type == NLMSG_ERROR || message->nlmsg_type == NLMSG_DONE)
        return -header_of<int>(*message);
      if (visit) visit(*message);
    }
  }
}

Netlink::Failure Netlink::send_batch(Bytes messages) {
  int on = 1;
  mnl_socket_setsockopt(socket_.get(), NETLINK_CAP_ACK, &on, sizeof on);
  if (const auto size = static_cast<int>(messages.size()); messages.size() > kBufferSize) {
    if (setsockopt(fd(), SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof size) != 0)
      setsockopt(fd(), SOL_SOCKET, SO_SNDBUF, &size, sizeof size);
  }
  if (mnl_socket_sendto(socket_.get(), messages.data(), messages.size()) < 0) return {errno};
  // Only faults are answered. The first is the cause, and the rest follow from it.
  Failure first;
  while (true) {
    const ssize_t size = recv(fd(), buffer_.data(), buffer_.size(), MSG_DONTWAIT);
    if (size < 0 && errno != ENOBUFS) return first;
    const auto& reply = *reinterpret_cast<const nlmsghdr*>(buffer_.data());
    if (size > 0 && reply.nlmsg_type == NLMSG_ERROR && first.error == 0)
      first = {-header_of<int>(reply), reply.nlmsg_seq};
  }
}

bool Netlink::drain(const Visitor& visit) {
  for (bool complete = true;;) {
    const int error = read_one(visit);
    if (error != 0 && error != ENOBUFS) return complete;
    complete = complete && error == 0;
  }
}

int Netlink::read_one(const Visitor& visit) {
  auto left = static_cast<int>(recv(fd(), buffer_.data(), buffer_.size(), MSG_DONTWAIT));
  if (left < 0) return errno;
  for (const auto* message = reinterpret_cast<const nlmsghdr*>(buffer_.data());
       mnl_nlmsg_ok(message, left); message = mnl_nlmsg_next(message, &left)) {
    if (message->nlmsg_type >= NLMSG_MIN_TYPE) visit(*message);
  }
  return 0;
}

const nlattr* find_attribute(const nlmsghdr& message, size_t header_size, uint16_t type) {
  const auto* end = static_cast<const char*>(mnl_nlmsg_get_payload_tail(&message));
  for (const auto* each =
           static_cast<const nlattr*>(mnl_nlmsg_get_payload_offset(&message, header_size));
       mnl_attr_ok(each, static_cast<int>(end - reinterpret_cast<const char*>(each)));
       each = mnl_attr_next(each)) {
    if (mnl_attr_get_type(each) == type) return each;
  }
  return nullptr;
}

uint32_t u32_or_zero(const nlmsghdr& message, size_t header_size, uint16_t type) {
  const nlattr* attribute = find_attribute(message, header_size, type);
  return attribute != nullptr ? mnl_attr_get_u32(attribute) : 0;
}

std::vector<const nlattr*> nested_in(const nlattr* outer) {
  std::vector<const nlattr*> attributes;
  for (Bytes rest = bytes_of(outer); !rest.empty();) {
    const auto* each = reinterpret_cast<const nlattr*>(rest.data());
    if (!mnl_attr_ok(each, static_cast<int>(rest.size()))) break;
    attributes.push_back(each);
    rest = rest.subspan(std::min<size_t>(MNL_ALIGN(each->nla_len), rest.size()));
  }
  return attributes;
}

const nlattr* find_nested(const nlattr* outer, uint16_t type) {
  const std::vector<const nlattr*> attributes = nested_in(outer);
  const auto found = std::ranges::find(attributes, type, mnl_attr_get_type);
  return found == attributes.end() ? nullptr : *found;
}

Bytes bytes_of(const nlattr* attribute) {
  if (attribute == nullptr) return {};
  return {static_cast<const uint8_t*>(mnl_attr_get_payload(attribute)),
          mnl_attr_get_payload_len(attribute)};
}

std::string text_in(const nlattr* attribute) {
  const Bytes bytes = bytes_of(attribute);
  return {bytes.begin(), std::ranges::find(bytes, 0)};
}

std::optional<Address> address_in(const nlattr* attribute) {
  const Bytes bytes = bytes_of(attribute);
  if (bytes.size() != 4 && bytes.size() != 16) return std::nullopt;
  return Address::from_bytes(bytes);
}

std::optional<Address> assigned_address(const nlmsghdr& message) {
  const nlattr* local = find_attribute(message, sizeof(ifaddrmsg), IFA_LOCAL);
  return address_in(local != nullptr ? local
                                     : find_attribute(message, sizeof(ifaddrmsg), IFA_ADDRESS));
}

}  // namespace fectun
