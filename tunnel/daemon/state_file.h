// Keeps something in a file of the state directory, on a worker.
#pragma once

#include <filesystem>
#include <functional>

#include "tunnel/linux/worker.h"

namespace fectun {

// `format` gives its text, which is empty for no file. `parse` throws on any other.
template <typename State>
class StateFile {
 public:
  using Warn = std::function<void(const std::string&)>;
  struct Codec {
    std::string (*format)(const State&);
    State (*parse)(const std::string&);
  };

  // Writes are at least `gap` apart. `warn` may be called on the worker.
  StateFile(std::string path, Codec codec, Duration gap, Warn warn)
      : path_(std::move(path)),
        codec_(codec),
        gap_(gap),
        warn_(std::move(warn)),
        state_(read()),
        first_(state_) {}
  StateFile(const StateFile&) = delete;
  StateFile& operator=(const StateFile&) = delete;
  ~StateFile() {
    worker_->call([this] { save(); });
  }

  // What the file held at the start. It can be had once.
  State take_first() { return std::exchange(first_, {}); }

  void change(std::function<void(State&)> edit) {
    worker_->post([this, edit = std::move(edit)] {
      edit(state_);
      is_changed_ = true;
    });
  }

 private:
  static constexpr size_t kLargestFile = 64 << 20;
  static constexpr Duration kRetryGap = 10s;

  State read() const {
    std::error_code error;
    if (!std::filesystem::exists(path_, error)) return {};
    try {
      return codec_.parse(read_file(path_, kLargestFile, "the state"));
    } catch (const std::exception& cause) {
      std::filesystem::rename(path_, path_ + ".damaged", error);
      warn_(printable("cannot read " + path_ + ": " + cause.what()) + "; it is set aside");
      return {};
    }
  }

  Worker::Wait keep() {
    if (boot_clock() >= next_write_) save();
    return {-1, is_changed_ ? next_write_ : kNever};
  }

  void save() {
    if (!std::exchange(is_changed_, false)) return;
    next_write_ = boot_clock() + gap_;
    std::error_code ignored;
    try {
      if (const std::string text = codec_.format(state_); text.empty()) {
        std::filesystem::remove(path_, ignored);
      } else {
        std::filesystem::create_directories(std::filesystem::path(path_).parent_path(), ignored);
        save_file(path_, text);
      }
      has_warned_ = false;
    } catch (const UserError& error) {
      if (!std::exchange(has_warned_, true))
        warn_(std::string(error.what()) + "; check state_directory");
      is_changed_ = true;
      next_write_ += kRetryGap;
    }
  }

  std::string path_;
  Codec codec_;
  Duration gap_;
  Warn warn_;
  State state_;
  State first_;
  bool is_changed_ = false;
  bool has_warned_ = false;
  Time next_write_ = kLongAgo;
  Worker worker_{[this] { return keep(); }};
};

}  // namespace fectun
