// One nftables table of our own, spoken to in netlink.
#pragma once

#include <map>

#include "tunnel/linux/netlink.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun::nft {

class Table {
 public:
  explicit Table(TableName name);

  Batch batch() const { return Batch(name_); }
  // Throws UserError, and then has changed nothing.
  void commit(const Batch& batch);
  // The same, for a batch that `define` fills with the whole table, in place of any earlier one.
  void replace(const std::function<void(Batch&)>& define);
  // Whether the kernel would take a table with what `define` adds. There must be none of this name.
  bool accepts(const std::function<void(Batch&)>& define);

  // The elements of a set whose key is Family::flow(), each with its packets if it counts them.
  std::map<FlowKey, uint64_t> flows_in(const std::string& set);
  // What Rule::count() has counted, by chain.
  std::map<std::string, uint64_t> counts();

  // Those of the whole host, each with whether it is in hardware.
  std::vector<bool> list_flowtables();
  // All of fectun's tables on this host, each with a number that changes when it is made anew.
  std::map<TableName, uint64_t> list_all();

 private:
  nlmsghdr* begin_dump(nf_tables_msg_types type);

  TableName name_;
  bool exists_ = false;
  Netlink netlink_{NETLINK_NETFILTER};
};

}  // namespace fectun::nft
