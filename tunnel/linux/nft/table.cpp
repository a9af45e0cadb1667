#include "tunnel/linux/nft/table.h"

#include <fmt/core.h>
#include <linux/netfilter/nfnetlink.h>

#include "tunnel/base/text.h"
#include "tunnel/linux/nft/listing.h"
#include "tunnel/linux/system.h"

namespace fectun::nft {
namespace {

void append_boundary(std::vector<uint8_t>& messages, uint16_t type) {
  const struct {
    nlmsghdr header;
    nfgenmsg body;
  } boundary{{sizeof boundary, type, NLM_F_REQUEST, 0, 0},
             {AF_UNSPEC, NFNETLINK_V0, htons(NFNL_SUBSYS_NFTABLES)}};
  const auto* bytes = reinterpret_cast<const uint8_t*>(&boundary);
  std::copy_n(bytes, sizeof boundary, std::back_inserter(messages));
}

// Zero unless the expression is a counter.
uint64_t packets_of(const nlattr* expression) {
  const nlattr* name = find_nested(expression, NFTA_EXPR_NAME);
  if (name == nullptr || std::string_view(mnl_attr_get_str(name)) != "counter") return 0;
  return Reader(
             bytes_of(find_nested(find_nested(expression, NFTA_EXPR_DATA), NFTA_COUNTER_PACKETS)))
      .u64();
}

}  // namespace

Table::Table(TableName name) : name_(std::move(name)) {}

void Table::commit(const Batch& batch) {
  if (batch.empty()) return;
  std::vector<uint8_t> messages;
  append_boundary(messages, NFNL_MSG_BATCH_BEGIN);
  std::ranges::copy(batch.messages(), std::back_inserter(messages));
  append_boundary(messages, NFNL_MSG_BATCH_END);
  if (const auto [error, number] = netlink_.send_batch(messages); error != 0) {
    const std::string message =
        fmt::format("nftables refused {}: {}", batch.subject(number), error_text(error));
    // Either is what another process's table of this name gives.
    if (!exists_ && (error == EPERM || error == EEXIST)) throw InUse(message);
    throw UserError(message);
  }
}

bool Table::accepts(const std::function<void(Batch&)>& define) {
  Batch trial = batch();
  trial.add_table();
  define(trial);
  trial.delete_table();
  try {
    commit(trial);
  } catch (const UserError&) {
    return false;
  }
  return true;
}

void Table::replace(const std::function<void(Batch&)>& define) {
  Batch whole = batch();
  if (exists_) whole.delete_table();
  define(whole);
  commit(whole);
  exists_ = true;
}

nlmsghdr* Table::begin_dump(nf_tables_msg_types type) {
  nlmsghdr* message = netlink_.begin(NFNL_SUBSYS_NFTABLES << 8 | type, NLM_F_DUMP,
                                     nfgenmsg{name_.family, NFNETLINK_V0, 0});
  Attributes(message).text(NFTA_TABLE_NAME, stored_name(name_.name));
  return message;
}

std::map<FlowKey, uint64_t> Table::flows_in(const std::string& set) {
  std::map<FlowKey, uint64_t> flows;
  Attributes(begin_dump(NFT_MSG_GETSETELEM)).identifier(NFTA_SET_ELEM_LIST_SET, set);
  const int error = netlink_.call([&](const nlmsghdr& message) {
    for (const nlattr* element :
         nested_in(find_attribute(message, sizeof(nfgenmsg), NFTA_SET_ELEM_LIST_ELEMENTS))) {
      const nlattr* key = find_nested(find_nested(element, NFTA_SET_ELEM_KEY), NFTA_DATA_VALUE);
      flows[flow_from(bytes_of(key))] = packets_of(find_nested(element, NFTA_SET_ELEM_EXPR));
    }
  });
  if (error != 0) fail("read the nftables set " + set, error);
  return flows;
}

std::vector<bool> Table::list_flowtables() {
  std::vector<bool> in_hardware;
  netlink_.begin(NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETFLOWTABLE, NLM_F_DUMP, nfgenmsg{});
  netlink_.call([&](const nlmsghdr& message) {
    const uint32_t flags =
        Reader(bytes_of(find_attribute(message, sizeof(nfgenmsg), NFTA_FLOWTABLE_FLAGS))).u32();
    in_hardware.push_back((flags & NFT_FLOWTABLE_HW_OFFLOAD) != 0);
  });
  return in_hardware;
}

std::map<TableName, uint64_t> Table::list_all() {
  std::map<TableName, uint64_t> tables;
  netlink_.begin(NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETTABLE, NLM_F_DUMP, nfgenmsg{});
  netlink_.call([&](const nlmsghdr& message) {
    const auto attribute = [&](uint16_t type) {
      return find_attribute(message, sizeof(nfgenmsg), type);
    };
    if (const auto name = printed_name(mnl_attr_get_str(attribute(NFTA_TABLE_NAME)))) {
      tables[{header_of<nfgenmsg>(message).nfgen_family, *name}] =
          Reader(bytes_of(attribute(NFTA_TABLE_HANDLE))).u64();
    }
  });
  return tables;
}

std::map<std::string, uint64_t> Table::counts() {
  std::map<std::string, uint64_t> counts;
  begin_dump(NFT_MSG_GETRULE);
  const int error = netlink_.call([&](const nlmsghdr& message) {
    std::string chain =
        mnl_attr_get_str(find_attribute(message, sizeof(nfgenmsg), NFTA_RULE_CHAIN));
    chain.pop_back();  // see Attributes::identifier()
    for (const nlattr* expression :
         nested_in(find_attribute(message, sizeof(nfgenmsg), NFTA_RULE_EXPRESSIONS)))
      counts[chain] += packets_of(expression);
  });
  if (error != 0) fail("read the nftables table " + name_.name, error);
  return counts;
}

}  // namespace fectun::nft
