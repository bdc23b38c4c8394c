{
    email ops@example.com
}
shop.example.com, www.example.com {
    ip_filter {
        deny 203.0.113.0/24 198.51.100.7   # several per line, bare addresses too
        default allow
    }
    handle /admin/* {
        ip_filter {
            allow 10.0.0.0/8
            allow 2001:db8:5::/48
            default deny
        }
        basic_auth {
            admin BCRYPT-HASH
        }
        reverse_proxy localhost:9000
        rate_limit 10/s
    }
    reverse_proxy localhost:3000
    rate_limit 500/s
}
