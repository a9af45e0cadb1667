# fectun beside a PBX; docs/install.md has the commands. Put in your PBX's image, ports and volumes.
services:
  pbx:
    image: ${PBX_IMAGE}
    restart: unless-stopped
    ports:
      - 5060:5060/udp
      - 10000-10100:10000-10100/udp

  fectun:
    image: localhost/fectun
    restart: unless-stopped
    # It works at the host's own network card, so the PBX needs no change and either may restart.
    network_mode: host
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW]
    devices: [/dev/net/tun]
    security_opt: [no-new-privileges]
    read_only: true
    tmpfs: [/run]
    volumes:
      - ./fectun:/etc/fectun:z
      - fectun-state:/var/lib/fectun

volumes:
  fectun-state:
