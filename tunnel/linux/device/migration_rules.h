// Recognises a present flow on another link, before NAT hides which flow it is.
#pragma once

#include <map>
#include <set>

#include "tunnel/engine/host/device_output.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

// They are part of the watch table. The hook table takes what they give the priority.
class MigrationSets {
 public:
  // A chain of that name, for what leaves by a listed link.
  void define(const std::string& chain, uint32_t priority, nft::Batch& batch) const;
  void change(const MigrationRule& flow, bool present, nft::Batch& batch);
  void clear(nft::Batch& batch);

 private:
  std::set<MigrationRule> flows_;
  // By set and key. Two flows may share one.
  std::map<std::pair<std::string, nft::Value>, size_t> elements_;
};

}  // namespace fectun
