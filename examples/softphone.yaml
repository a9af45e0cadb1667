# On a laptop that roams between networks, behind any NAT.
# The PBX lists it with `networks: endpoint`, and no endpoint.
private_key_file: /etc/fectun/private.key

peers:
  - name: office
    public_key: Vb2n6Kq0xT4mZ8cR1wY5hL9pD3fS7gJ2aU6eO0iN4tE=
    endpoint: pbx.example.org:51900
    networks: [198.51.100.7]
    # Gentler on a battery than the default, and still within a NAT's patience.
    keepalive: 15s

protect:
  - name: rtp
    # Softphones pick their own ports freely (baresip from 1024-49152), so name the PBX's: Asterisk's.
    ports: [10000-20000]
