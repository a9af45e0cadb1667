# On a home router with two links, whose calls go by way of the server in relay.yaml.
private_key_file: /etc/fectun/private.key

links:
  - device: eth0
  - device: wwan0
    metered: true
    monthly_limit: 2GB
    month_starts: 15

peers:
  - name: vps
    public_key: Vb2n6Kq0xT4mZ8cR1wY5hL9pD3fS7gJ2aU6eO0iN4tE=
    endpoint: 203.0.113.2
    networks: endpoint

protect:
  - name: provider
    # All of its networks, for SIP and for speech.
    networks: [198.51.100.0/24]
    via: vps
  - name: meetings
    traffic: meetings
    via: vps
