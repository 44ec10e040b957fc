# Each key is a flag of "mediaproxy serve"; its --help lists them all.
# After a change: mediaproxy doctor, then systemctl restart mediaproxy.

# Media addresses of this host, as [NAME/]IP[!ADVERTISED]. On loopback no other
# host can be served, and there is no kernel path.
interface: [127.0.0.1]
ports: 20000-29999

# The control API, the metrics and the console. Any address but loopback needs a token.
http: 127.0.0.1:7380
#token: a-long-random-text

# For the rtpengine module of Kamailio or OpenSIPS.
#ng: 127.0.0.1:2223

# What lets calls outlive a restart. The service may write nowhere else.
state: /var/lib/mediaproxy
pin-dir: /run/mediaproxy/bpf/pins
