#include "tunnel/linux/tun_device.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>

#include "tunnel/base/text.h"

namespace fectun {

TunDevice::TunDevice(const std::string& device_name, Layer layer)
    : name(device_name), fd(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC)) {
  if (!fd.valid() && (errno == EACCES || errno == EPERM)) {
    throw UserError(
        "no permission to open /dev/net/tun; run as root, or with CAP_NET_ADMIN and access to that "
        "device");
  }
  if (!fd.valid()) {
    throw UserError(fmt::format(
        "cannot open /dev/net/tun: {}; run `modprobe tun`, or give the container that device",
        error_text(errno)));
  }
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags =
      static_cast<int16_t>((layer == Layer::kIp ? IFF_TUN : IFF_TAP) | IFF_NO_PI | IFF_TUN_EXCL);
  if (ioctl(fd.get(), TUNSETIFF, &request) == 0) {
    index = if_nametoindex(name.c_str());
  } else if (errno == EPERM) {
    throw UserError("no permission to create a network device; run as root, or with CAP_NET_ADMIN");
  } else if (errno == EBUSY) {
    throw InUse(
        fmt::format("the device {} exists, so fectun is already running; stop it, or give this "
                    "instance its own "
                    "interface, listen_port and control_socket",
                    name));
  } else {
    throw UserError(
        fmt::format("/dev/net/tun is not a working TUN device ({}); run `modprobe tun`, or give "
                    "the container that device",
                    error_text(errno)));
  }
}

}  // namespace fectun
