#include "tunnel/linux/nft/fields.h"

namespace fectun::nft {

Value big_endian(uint64_t number, size_t size) {
  Value value(size);
  for (; size-- > 0; number >>= 8) value[size] = static_cast<uint8_t>(number);
  return value;
}

Value native(uint32_t number) {
  Value value(sizeof number);
  std::memcpy(value.data(), &number, sizeof number);
  return value;
}

Value value_of(Bytes bytes) {
  return {bytes.begin(), bytes.end()};
}

Value padded(const std::string& name) {
  Value value(name.begin(), name.end());
  value.resize(kOutputName.size);
  return value;
}

Value joined(std::initializer_list<Value> parts) {
  Value whole;
  for (const Value& part : parts) {
    std::ranges::copy(part, std::back_inserter(whole));
    whole.resize((whole.size() + 3) / 4 * 4);
  }
  return whole;
}

Value value_of(const FlowKey& flow) {
  return joined({value_of(flow.source.address.bytes()), big_endian(flow.source.port, 2),
                 value_of(flow.destination.address.bytes()), big_endian(flow.destination.port, 2)});
}

FlowKey flow_from(Bytes value) {
  FlowKey flow;
  Reader in(value);
  for (Endpoint* end : {&flow.source, &flow.destination}) {
    end->address = Address::from_bytes(in.take(value.size() == 16 ? 4 : 16));
    end->port = static_cast<uint16_t>(in.u32() >> 16);
  }
  return flow;
}

}  // namespace fectun::nft
