// Makes room for each new connection by ending an old one, so that idle ones lock nobody out.
#pragma once

#include <sys/socket.h>

#include <vector>

namespace fectun {

class ConnectionLimit {
 public:
  static constexpr unsigned kMost = 120;

  // A connection waits from its start, or its last answer, until its request is whole.
  void waits(int socket) { move_to(waiting_, socket); }
  void is_answered(int socket) { move_to(answered_, socket); }

  void opened(int socket) {
    if (waiting_.size() + answered_.size() >= kMost) {
      // From the larger group, so that neither slow senders nor slow readers crowd out the other.
      std::vector<int>& group = waiting_.size() > answered_.size() ? waiting_ : answered_;
      // Its owner sees the end, and closes it.
      shutdown(group.front(), SHUT_RDWR);
      group.erase(group.begin());
    }
    waiting_.push_back(socket);
  }

  // False if it had been ended already.
  bool forget(int socket) {
    return std::erase(waiting_, socket) + std::erase(answered_, socket) > 0;
  }

 private:
  void move_to(std::vector<int>& group, int socket) {
    if (forget(socket)) group.push_back(socket);
  }

  std::vector<int> waiting_;  // both have the oldest first
  std::vector<int> answered_;
};

}  // namespace fectun
