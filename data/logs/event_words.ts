/** What logs call their events and statuses. Names and values are compared as `foldName` spells them. */

/** A row is something bought, a lesser sign of interest, or no sign of interest at all. */
export type Meaning = "purchase" | "interest" | "unwanted";

function oneOf(words: string): string {
  return `(${words.split(" ").join("|")})`;
}

function whole(...patterns: readonly string[]): RegExp {
  return new RegExp(`^(${patterns.join("|")})$`);
}

/** A column about one of these says nothing of the row: an account may be cancelled after its orders. */
const NOT_OF_THE_ROW = `(?!${
  oneOf(
    "user customer client member account subscri loyalty vip marital employment product item stock inventory http",
  )
})`;

/** These always say what a row is. */
export const EVENT_COLUMN = whole(
  `(user)?${oneOf("event action behaviou?r interaction activity")}(type|name|kind)?`,
  `${NOT_OF_THE_ROW}.*status`,
);

/** These do only if their values show it: a `type` may be a film's, and a `state` a customer's. */
export const POSSIBLE_EVENT_COLUMN = whole(
  `(?!${EVENT_COLUMN.source})${NOT_OF_THE_ROW}.*` +
    oneOf("type kind state stage outcome result signal verb label rating feedback reaction vote"),
  "itemstatus",
);

export const QUANTITY_COLUMN = whole(
  `${
    oneOf("order ordered item line lineitem product sales? net")
  }?(quantity|qty|units)(ordered|sold|purchased)?`,
);

export const AMOUNT_COLUMN = whole(
  `${oneOf("unit line item order total net gross sales?")}?${oneOf("price amount total revenue sales")}`,
);

const UNDONE = oneOf(
  "cancel cancell?ed cancell?ation refund refunded return returned void voided chargeback",
);

/** A row is unwanted if such a column says yes, or gives a date. */
export const UNDONE_COLUMN = whole(`(is|was)?(${UNDONE}|disliked?)(flag|at|on|date)?`);

/** A row is unwanted if such a column says no. */
export const LIKED_COLUMN = whole("(is|was)?(liked|clicked)", "islike");

export const NO = whole(oneOf("0+ false f no n"), `(no|not)${UNDONE}`);

const OF_AN_ITEM = oneOf("order item product page payment");

const MEANINGS: readonly [Meaning, RegExp][] = ([
  [
    "unwanted",
    `${UNDONE}|` + oneOf(
      "credit(note|memo) failed declined rejected denied expired abandoned fraud dislike disliked unlike thumbs?down " +
        "downvote notinterested hide skip skipped impression shown removed?(from(cart|basket|wishlist))?",
    ),
  ],
  [
    "purchase",
    `(no|not|partially)${UNDONE}|` + oneOf(
      "purchased? buy bought order ordered sale sold transaction invoiced? placed created new open pending " +
        "processing processed onhold confirmed approved authori[sz]ed (partially)?paid success(ful)? succeeded " +
        "completed? (un|partially)?fulfilled partial (partially)?shipped dispatched intransit delivered",
    ),
  ],
  [
    "interest",
    oneOf(
      "view viewed pv click clicked play played listen watch watched read like liked thumbs?up upvote rated? " +
        "fav favou?rite save saved share (add(ed)?to)?(cart|basket|wishlist)",
    ),
  ],
] as const).map(([meaning, words]) => [meaning, whole(`${OF_AN_ITEM}?(${words})${OF_AN_ITEM}?`)]);

export function meaningOf(folded: string): Meaning | undefined {
  return MEANINGS.find(([, pattern]) => pattern.test(folded))?.[0];
}
