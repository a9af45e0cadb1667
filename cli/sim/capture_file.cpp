#include "cli/sim/capture_file.h"

#include <fmt/core.h>
#include <pcap/pcap.h>
#include <unistd.h>
#include <zlib.h>

#include <memory>
#include <optional>

#include "cli/sim/pcapng_interfaces.h"
#include "tunnel/linux/system.h"

namespace fectun::cli {
namespace {

constexpr unsigned kBufferSize = 256 << 10;

// Why a file that starts so is no capture; empty if only libpcap can say.
std::string recognise(std::string_view start, const std::string& compression_fault) {
  if (start.empty()) return "it is empty";
  if (!compression_fault.empty()) return compression_fault;
  if (std::ranges::all_of(start, [](unsigned char each) { return each >= '\t'; }))
    return "it is text; save the packets themselves, as `tcpdump -w FILE` does";
  return "";
}

// The bytes that libpcap reads. zlib passes a plain file through as it is.
class Source {
 public:
  explicit Source(const FileDescriptor& file) {
    lseek(file.get(), 0, SEEK_SET);
    zipped_.reset(gzdopen(checked(dup(file.get()), "read the capture"), "rb"));
    if (!zipped_) throw std::bad_alloc();
    gzbuffer(zipped_.get(), kBufferSize);
    start_.resize(read_bytes({reinterpret_cast<uint8_t*>(start_.data()), start_.size()}));
    gzrewind(zipped_.get());
    if (start_.starts_with("\n\r\r\n"))
      interfaces_.emplace([this](MutableBytes out) { return read_bytes(out); });
  }
  Source(const Source&) = delete;
  Source& operator=(const Source&) = delete;
  ~Source() = default;

  FILE* open() {
    const auto read = [](void* cookie, char* buffer, size_t size) -> ssize_t {
      auto& self = *static_cast<Source*>(cookie);
      const MutableBytes out(reinterpret_cast<uint8_t*>(buffer), size);
      return static_cast<ssize_t>(self.interfaces_ ? self.interfaces_->read(out)
                                                   : self.read_bytes(out));
    };
    FILE* stream = fopencookie(this, "r", {read, nullptr, nullptr, nullptr});
    if (stream == nullptr) throw std::bad_alloc();
    return stream;
  }

  int next_link_type(int files) { return interfaces_ ? interfaces_->next_link_type() : files; }
  const std::string& start() const { return start_; }

  std::string fault() {
    if (is_too_large()) return "unpacked, " + over_the_limit(InputFile::kLargestCapture);
    int code = Z_OK;
    gzerror(zipped_.get(), &code);
    if (code == Z_OK) return "";
    if (code == Z_ERRNO) return error_text(errno);
    return code == Z_BUF_ERROR ? "its gzip data is cut short" : "its gzip data is damaged";
  }

 private:
  bool is_too_large() const { return gztell(zipped_.get()) > InputFile::kLargestCapture; }

  size_t read_bytes(MutableBytes out) {
    if (is_too_large()) return 0;
    return std::max(gzread(zipped_.get(), out.data(), out.size()), 0);
  }

  std::unique_ptr<gzFile_s, int (*)(gzFile)> zipped_{nullptr, gzclose};
  std::string start_ = std::string(64, '\0');
  std::optional<PcapngInterfaces> interfaces_;
};

Duration time_of(const timeval& stamp) {
  // A damaged one must not overflow.
  return std::chrono::seconds(static_cast<uint32_t>(stamp.tv_sec)) +
         Duration(static_cast<uint32_t>(stamp.tv_usec));
}

}  // namespace

std::string CaptureFile::read(const std::function<bool(const CapturedFrame&)>& visit) {
  Source source(file_.descriptor());
  const auto cause = [&](const char* libpcaps) {
    if (std::string own = source.fault(); !own.empty()) return own;
    const std::string_view text = libpcaps;
    return text.starts_with("truncated") ? "it is cut short" : printable(text);
  };
  std::array<char, PCAP_ERRBUF_SIZE> error{};
  FILE* stream = source.open();
  const std::unique_ptr<pcap_t, void (*)(pcap_t*)> capture(pcap_fopen_offline(stream, error.data()),
                                                           pcap_close);
  if (!capture) {
    std::fclose(stream);
    const std::string known =
        source.fault().empty() ? recognise(source.start(), file_.compression_fault()) : "";
    throw UserError(fmt::format("{} is not a capture in pcap or pcapng format: {}", name(),
                                known.empty() ? cause(error.data()) : known));
  }
  pcap_pkthdr* header = nullptr;
  const u_char* data = nullptr;
  int status = 0;
  while ((status = pcap_next_ex(capture.get(), &header, &data)) == 1) {
    if (!visit({source.next_link_type(pcap_datalink(capture.get())), time_of(header->ts),
                Bytes(data, header->caplen), header->caplen >= header->len}))
      return "";
  }
  return status == PCAP_ERROR ? cause(pcap_geterr(capture.get())) : source.fault();
}

double CaptureFile::share_read() const {
  return static_cast<double>(lseek(file_.descriptor().get(), 0, SEEK_CUR)) /
         static_cast<double>(std::max<off_t>(file_.size(), 1));
}

std::string describe_link_type(int link_type) {
  const char* description = pcap_datalink_val_to_description(link_type);
  return description != nullptr ? description : fmt::format("number {}", link_type);
}

}  // namespace fectun::cli
