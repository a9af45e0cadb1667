# On the router of a branch whose phones, on 10.20.0.0/24, use the head office's PBX.
# It may masquerade. If it does not, the head office lists 10.20.0.0/24 as this peer's networks.
private_key_file: /etc/fectun/private.key

peers:
  - name: head-office
    public_key: c5Tq8yN2vB7kX1mW4zR9pL3hD6fJ0sG2aE8uY5oI1nM=
    endpoint: hq.example.org:51900
    networks: [10.10.0.0/24]

protect:
  - name: video
    dscp: [AF41]
    exclude: true
  - name: voice
    networks: [10.20.0.0/24]
    # A rule matches either end's port, so the PBX's range covers every make of phone.
    # These are Asterisk's (10000-20000) and FreeSWITCH's (16384-32768).
    ports: [10000-32768]
