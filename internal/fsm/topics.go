package fsm

import (
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// The topics, by which a webhook or a watch selects events.
const (
	TopicBans    = "bans"
	TopicFeeds   = "feeds"
	TopicCluster = "cluster"
	TopicCerts   = "certs"
)

// Topics lists them all.
var Topics = []string{TopicBans, TopicFeeds, TopicCluster, TopicCerts}

// The actions of notices: events that the leader observes, where no command caused them.
// A notice's detail is "SUBJECT" or "SUBJECT: CAUSE".
const (
	FeedFailed      = "feed_failed"
	FeedRecovered   = "feed_recovered"
	LeaderElected   = "leader_elected"
	MemberJoined    = "member_joined"
	MemberLeft      = "member_left"
	MemberFailed    = "member_failed"
	MemberRecovered = "member_recovered"

	CertificateFailed    = "certificate_failed"
	CertificateRecovered = "certificate_recovered"
)

// topicOf has each action that belongs to a topic. The history takes them all for automatic.
var topicOf = map[string]string{
	bansAdded:       TopicBans,
	FeedFailed:      TopicFeeds,
	FeedRecovered:   TopicFeeds,
	LeaderElected:   TopicCluster,
	MemberJoined:    TopicCluster,
	MemberLeft:      TopicCluster,
	MemberFailed:    TopicCluster,
	MemberRecovered: TopicCluster,

	CertificateFailed:    TopicCerts,
	CertificateRecovered: TopicCerts,
}

// InTopics reports whether an event with this action belongs to one of the topics.
func InTopics(action string, topics ...string) bool { return slices.Contains(topics, topicOf[action]) }

// ParseTopics reads texts that each name topics, separated by commas. It returns them
// once each, in the order of [Topics].
func ParseTopics(texts ...string) ([]string, error) {
	named := map[string]bool{}
	for _, text := range texts {
		for word := range strings.SplitSeq(text, ",") {
			topic, err := parse.Word("kind of events", word, Topics...)
			if err != nil {
				return nil, err
			}
			named[topic] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(Topics), func(topic string) bool { return !named[topic] }), nil
}
