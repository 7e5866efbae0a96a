#!/bin/sh
# Rejected HTML loses Perl values.
# reported: cpan-authors/XML-LibXML #216
# needs: libxml-libxml-perl
# count: 40000
# bounded: no, the values lie in Perl's own arenas
# explained: yes
exec perl -MXML::LibXML -e 'my $bad = 0;
for (1 .. $ARGV[0]) { eval { XML::LibXML->load_html(string => "<p><nosuchtag>text</nosuchtag></p>") } or $bad++ }
print "$bad\n"' "$1"
