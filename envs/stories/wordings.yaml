# The wordings of lmrl/WordProblems-v0, one to a line, by kind and by the operations that solve them.
#
# "-" is solved by a - b, and "* +" by (a * b) + c. {A} and {B} are names, and {he}, {his} and {him} refer to {A}.
# A wording's place in its list decides its split, so add new wordings at the end of a list.

plain:
  "+": |
    {A} has {a} {things}. {B} gives {him} {b} more. How many {things} does {A} have now?
    A basket holds {a} {things}, and a bucket holds {b}. How many {things} are there altogether?
    {A} bought {a} {things} on Monday and {b} on Tuesday. How many {things} did {he} buy?
    There are {a} ducks on a pond. Then {b} more ducks land on it. How many ducks are on the pond now?
    {A} read {a} pages before dinner and {b} pages after dinner. How many pages did {he} read?
    A choir has {a} girls and {b} boys. How many children sing in the choir?
    {A} owns {a} {things} and {B} owns {b}. How many {things} do they own together?
    {A} paid {a} dollars for a hat and {b} dollars for a scarf. How much did {he} spend?
    A train carries {a} people. At the next stop, {b} people get on. How many people are on the train then?
    {A} starts with {a} {things} and finds another {b}. How many {things} does {he} end up with?
    A gardener planted {a} tulips and {b} roses. How many flowers did the gardener plant?
    {A} put {b} {things} into a drawer that already held {a}. How many {things} are in the drawer?
    {A} walked {a} miles to a lake and then {b} miles to a cabin. How far did {he} walk?
    A shop sold {a} {things} in the morning and {b} in the evening. How many {things} did it sell that day?
    {A} lost {a} {things} at school and {b} at the park. How many {things} did {he} lose?
    There are {a} {things} on the table. {A} places {b} more on it. How many {things} lie on the table now?
    A team scored {a} points in the first half and {b} in the second. What was its final score?
    {A} had saved {a} dollars, and earned {b} dollars by washing cars. How much money does {he} have?
    {A} gave {a} {things} to {B} and {b} to a neighbour. How many {things} did {he} give away?
    A park has {a} benches. The town will add {b} benches this year. How many benches will the park have?
    {A} caught {a} fish, and {his} cousin caught {b}. How many fish were caught in all?
    A farmer keeps {a} goats in one field and {b} goats in another. How many goats does the farmer keep?
    {A} received {a} {things} from {his} aunt and {b} from {his} uncle. How many {things} did {he} receive?
    A plant was {a} inches tall, and then grew by {b} inches. How tall is it now?
    {A} collected {a} {things}. Later {he} got {b} more as a present. How many {things} has {he} got?
    A jar contains {a} red beads and {b} green beads. What is the total number of beads in the jar?
    A cook used {a} eggs for breakfast and {b} eggs for lunch. How many eggs did the cook use in total?
    {A} is {a} years old. How old will {he} be in {b} years?
    {a} guests came to a party early, and {b} guests came late. How many guests came?
    {A} won {a} {things} in one game and {b} in the next. How many {things} did {he} win?
    {A} spent {a} minutes on reading and {b} minutes on spelling. How long did {he} work?
    A library owned {a} maps, and was given {b} new ones. How many maps does it own today?
    {B} hands {b} {things} to {A}, who already has {a}. How many {things} does {A} hold now?
    Last week, {A} made {a} {things}. This week, {he} made {b}. How many did {he} make in the two weeks?
    There are {a} cars in a garage when {b} more drive in. How many cars does the garage hold then?
    {A} packed {a} big {things} and {b} small ones. How many {things} did {he} pack?
  "-": |
    {A} has {a} {things}. {He} gives {b} of them to {B}. How many {things} does {A} have left?
    There were {a} {things} in a box. {A} took out {b}. How many {things} are still in the box?
    {A} had {a} {things} and lost {b} of them. How many {things} does {he} have now?
    {a} birds sat on a fence, and {b} flew away. How many birds stayed?
    {A} had {a} dollars and spent {b} dollars on lunch. How much money remains?
    A book has {a} pages. {A} has read {b} of them. How many pages must {he} still read?
    A class has {a} pupils, and {b} of them are boys. How many girls are in the class?
    {A} had {a} {things}. After giving some to {B}, {he} has {b}. How many {things} did {he} give to {B}?
    {A} needs {a} {things} and already has {b}. How many more does {he} need?
    A shelf held {b} {things}. {A} added some, and now it holds {a}. How many {things} did {he} add?
    A bus carries {a} people. Then {b} of them get off. How many people are on the bus now?
    {A} bought {a} {things}, but {b} were broken. How many {things} were not broken?
    A shop had {a} {things} and sold {b}. How many {things} does the shop still have?
    {A} and {B} have {a} {things} together. {B} has {b}. How many does {A} have?
    {A} starts with {a} {things}, and {B} takes {b} away. How many {things} does {A} end up with?
    A rope was {a} feet long. {A} cut off {b} feet. How long is the rope now?
    {A} used {b} of {his} {a} {things}. How many {things} are left over?
    A trail is {a} miles long. After {b} miles, how far is there left to go?
    {A} pays for a toy that costs {b} dollars with {a} dollars. How much change does {he} get?
    {A} had {b} {things} yesterday, and has {a} today. How many {things} did {he} gain?
    A baker made {a} rolls, and the family ate {b}. How many rolls were not eaten?
    A team played {a} games and won {b}. It lost the others. How many games did it lose?
    There were {a} {things} in a bag, and only {b} are there now. How many {things} were removed?
    {A} owned {a} {things} until {he} sold {b} to a friend. How many {things} does {he} own now?
    A tank held {a} litres of water, and {b} litres leaked out. How much water is in the tank?
    Of {a} {things}, {b} are red and the rest are blue. How many {things} are blue?
    {A} wants a game that costs {a} dollars. {He} has saved {b} dollars. How much more must {he} save?
    {B} borrows {b} {things} from {A}, who had {a}. How many {things} does {A} keep?
    A hall has {a} seats, of which {b} are taken. How many seats are free?
    {A} picked up {a} {things} and dropped {b} on the way home. How many did {he} bring home?
    A garden had {b} trees. After workers planted new ones, it had {a}. How many trees did they plant?
    {A} found {a} {things} and shared {b} of them with {B}. How many {things} does {A} still have?
    {a} children were playing outside. {b} of them went home. How many are still playing?
    {A} was given {a} {things}, and threw {b} away. How many {things} does {he} have after that?
    {A} must solve {a} puzzles, and has finished {b}. How many puzzles are unfinished?
    A farmer had {a} sheep, and sent {b} to the market. How many sheep remain on the farm?
  "*": |
    {A} has {a} boxes with {b} {things} in each box. How many {things} does {he} have?
    A ticket costs {b} dollars. How much do {a} tickets cost?
    There are {a} rows of chairs, and each row has {b} chairs. How many chairs are there?
    {A} reads {b} pages every day. How many pages does {he} read in {a} days?
    Each of {a} children has {b} {things}. How many {things} do the children have altogether?
    A van holds {b} people. How many people fit into {a} vans?
    {A} bought {a} packs of {things}. Each pack contains {b}. How many {things} did {he} buy?
    {A} gives {b} {things} to each of {his} {a} friends. How many {things} does {he} give away?
    A cyclist rides at {b} miles per hour for {a} hours. How far does the cyclist ride?
    Every bag holds {b} {things}. {A} fills {a} bags. How many {things} are in the bags?
    {A} earns {b} dollars an hour, and works for {a} hours. How much does {he} earn?
    A cake needs {b} eggs. How many eggs are needed for {a} cakes?
    There are {b} {things} on each shelf. How many {things} are on {a} shelves?
    {A} went to the shop {a} times, and bought {b} {things} each time. How many {things} did {he} buy in all?
    A building has {a} floors with {b} rooms per floor. How many rooms does it have?
    {A} sold {a} {things} for {b} dollars each. How much money did {he} make?
    One table seats {b} guests. How many guests can sit at {a} tables?
    {A} made {a} piles of {b} {things}. How many {things} did {he} use?
    It takes {b} minutes to wash one window. How long does it take to wash {a} windows?
    A league has {a} teams, each with {b} players. How many players are in the league?
    {A} scores {b} points in every round. What is {his} score after {a} rounds?
    An orchard has {a} trees. {A} picks {b} pears from each tree. How many pears does {he} pick?
    {things} come in cartons of {b}. How many {things} are in {a} cartons?
    A machine makes {b} {things} a minute. How many does it make in {a} minutes?
    {A} has {a} ribbons, and each is {b} inches long. What is their total length?
    {a} pupils each brought {b} {things} to school. How many {things} did they bring?
    {A} saves {b} dollars a week. How much has {he} saved after {a} weeks?
    An album has {a} pages with {b} photos on a page. How many photos are in the album?
    {A} puts {b} flowers into each of {a} vases. How many flowers does {he} need?
    A tray carries {b} {things}. A waiter brings {a} full trays. How many {things} does he bring?
    If one crate weighs {b} pounds, how much do {a} such crates weigh?
    A rug is {a} feet long and {b} feet wide. What is its area in square feet?
    {A} swims {b} laps on each visit to the pool. How many laps does {he} swim in {a} visits?
    A teacher orders {a} sets of {things}, with {b} in a set. How many {things} arrive?
    A pizza is cut into {b} slices. How many slices do {a} pizzas give?
    There are {a} nests, and {b} eggs lie in every nest. How many eggs are there in total?
  "/": |
    {A} shares {a} {things} equally among {b} friends. How many {things} does each friend get?
    {A} packs {a} {things} into boxes, with {b} in each box. How many boxes does {he} fill?
    {b} tickets cost {a} dollars. How much does one ticket cost?
    There are {a} chairs in {b} equal rows. How many chairs are in each row?
    A van holds {b} people. How many vans are needed for {a} people?
    {A} has {a} {things} and divides them into {b} equal piles. How many {things} are in a pile?
    {A} reads {b} pages a day. How many days does {he} need for a book of {a} pages?
    {A} has {a} dollars. If {things} cost {b} dollars each, how many can {he} buy?
    A rope of {a} feet is cut into {b} equal pieces. How long is each piece?
    {a} players form teams of {b}. How many teams are there?
    {A} earned {a} dollars in {b} hours. How much did {he} earn per hour?
    {b} children split {a} {things} evenly. How many {things} does each child receive?
    Each bag holds {b} {things}. How many bags does {A} need for {a} {things}?
    A cyclist rode {a} miles in {b} hours. How many miles per hour is that?
    {A} bought {b} packs of {things}, and got {a} {things} in all. How many {things} were in each pack?
    A cake needs {b} eggs. How many cakes can be baked with {a} eggs?
    {A} puts {a} {things} on {b} shelves, the same number on each. How many {things} go on one shelf?
    A table seats {b} guests. How many tables do {a} guests fill?
    {A} hands out {a} {things}, and each pupil gets {b}. How many pupils are there?
    A bill of {a} dollars is shared by {b} people. How much does each person pay?
    {A} scored {a} points, with {b} points in every round. How many rounds did {he} play?
    {things} come in cartons of {b}. {A} wants {a} {things}. How many cartons should {he} order?
    A florist arranges {a} flowers in bunches of {b}. How many bunches can the florist make?
    A machine made {a} {things} in {b} minutes. How many did it make each minute?
    There are {b} baskets and {a} {things}. If all baskets get the same number, how many {things} go in each?
    {A} saves {b} dollars a week. How many weeks does it take {him} to save {a} dollars?
    An album page holds {b} photos. How many pages does {A} need for {a} photos?
    {A} sorts {a} {things} into groups of {b}. How many groups does {he} make?
    {b} equal crates weigh {a} pounds together. What does one crate weigh?
    A teacher has {a} {things} for {b} pupils. How many can each pupil have?
    {A} spent {a} dollars on {b} {things} of the same price. What was the price of each?
    A ride takes {b} tokens. How many rides can {A} take with {a} tokens?
    A farmer plants {a} trees, {b} to a row. How many rows does the farmer plant?
    {A} needed {a} minutes to run {b} laps. How long did one lap take?
    A boat can carry {b} people at a time. How many trips does it make to carry {a} people?
    {a} {things} are spread evenly over {b} tables. How many {things} are on every table?

comparison:
  "+": |
    {A} has {a} {things}. {B} has {b} more than {A}. How many {things} does {B} have?
    {A} is {a} years old, and {his} cousin is {b} years older. How old is the cousin?
    A cap costs {a} dollars. A shirt costs {b} dollars more than the cap. What does the shirt cost?
    {A} has {a} {things}, which is {b} fewer than {B} has. How many {things} does {B} have?
    A birch is {a} feet tall. An oak is {b} feet taller. How tall is the oak?
    {B} sold {b} more {things} than {A}, who sold {a}. How many {things} did {B} sell?
    {A} ran {a} laps yesterday, and {b} more laps today than yesterday. How many laps did {he} run today?
    A farm has {a} cows, and {b} more pigs than cows. How many pigs does it have?
    The red team has {a} points, and is {b} points behind the blue team. How many points does the blue team have?
    A dog weighs {b} pounds more than a cat that weighs {a} pounds. How much does the dog weigh?
    The small box holds {a} {things}. The big box holds {b} more than that. How many does the big box hold?
    The short path takes {a} minutes, and the long one takes {b} minutes longer. How long does the long path take?
  "-": |
    {A} has {a} {things} and {B} has {b}. How many more {things} does {A} have than {B}?
    {A} has {a} {things}. {B} has {b} fewer than {A}. How many {things} does {B} have?
    {A} is {a} years old, and {his} sister is {b}. How much older is {A}?
    {A} has {a} {things}, which is {b} more than {B} has. How many {things} does {B} have?
    A coat costs {a} dollars and a belt costs {b} dollars. How much cheaper is the belt?
    {B} found {b} {things}, and {A} found {a}. How many fewer {things} did {B} find than {A}?
    A tower is {a} metres high. A house is {b} metres lower. How high is the house?
    A zoo has {b} lions and {a} monkeys. How many more monkeys than lions does it have?
    One team scored {a} points, and the other scored {b}. By how many points did the first team win?
    {A} baked {a} pies on Friday, and {b} fewer on Saturday. How many pies did {he} bake on Saturday?
    A river is {a} miles long and a canal is {b} miles long. What is the difference between their lengths?
    {B} weighs {b} pounds less than {A}, who weighs {a} pounds. How much does {B} weigh?
  "*": |
    {A} has {a} {things}. {B} has {b} times as many. How many {things} does {B} have?
    A pen costs {a} dollars, and a book costs {b} times as much. What does the book cost?
    {A} is {a} years old. {His} uncle is {b} times as old. How old is the uncle?
    {B} picked {b} times more {things} than {A}, who picked {a}. How many {things} did {B} pick?
    A bush is {a} feet tall, and a tree is {b} times as tall. How tall is the tree?
    A farm has {a} horses, and {b} times as many hens. How many hens does it have?
    {A} ran {a} miles. {B} ran {b} times as far. How far did {B} run?
    A puppy weighs {a} pounds. Its mother is {b} times as heavy. How much does the mother weigh?
    The big jar holds {b} times as many {things} as the small jar, which holds {a}. How many does the big jar hold?
    A shop sold {a} {things} in May, and {b} times that number in June. How many did it sell in June?
    The flight takes {a} hours, and the drive takes {b} times as long. How long does the drive take?
    {A} scored {a} goals, and {his} team scored {b} times as many. How many goals did the team score?
  "/": |
    {A} has {a} {things}, which is {b} times as many as {B} has. How many {things} does {B} have?
    {A} has {a} {things} and {B} has {b}. How many times as many {things} does {A} have?
    A lamp costs {a} dollars. That is {b} times the price of a bulb. What does a bulb cost?
    A mast is {a} feet tall and a pole is {b} feet tall. How many times taller is the mast?
    {A} is {a} years old, and {b} times as old as {his} dog. How old is the dog?
    {A} swam {b} times as far as {B}. If {A} swam {a} laps, how many laps did {B} swim?
    A goat weighs {a} pounds, which is {b} times the weight of a goose. How much does the goose weigh?
    A pond has {b} frogs and {a} fish. How many times as many fish as frogs are there?
    A crate holds {a} {things}, {b} times as many as a bag. How many {things} does the bag hold?
    The walk takes {a} minutes, and the ride takes {b} minutes. How many times longer is the walk?
    A shop sold {a} {things} today. This is {b} times what it sold yesterday. How many did it sell yesterday?
    {B} saved {b} dollars and {A} saved {a} dollars. How many times as much did {A} save?

unknown_start:
  "+": |
    {A} had some {things}. {He} gave {a} to {B}, and has {b} left. How many {things} did {A} have at first?
    After spending {a} dollars, {A} has {b} dollars. How much money did {he} start with?
    Some birds sat in a tree. {a} flew away and {b} stayed. How many birds were there at the beginning?
    {A} took {a} {things} out of a box, which left {b} in it. How many {things} were in the box before?
    A shop sold {a} {things} and still has {b}. How many {things} did it have originally?
    When {a} people got off a bus, {b} remained. How many people had been on the bus?
    {A} lost {a} {things}. Now {he} has {b}. How many {things} did {he} have to begin with?
    {A} cut {a} feet off a rope, and {b} feet were left. How long was the rope?
    A family ate {a} rolls, and {b} rolls were left over. How many rolls had been baked?
    {A} thinks of a number and subtracts {a}. The result is {b}. What is the number?
    The price of a game fell by {a} dollars, to {b} dollars. What was the old price?
    {B} borrowed {a} of {A}'s {things}, so {A} has only {b}. How many did {A} have earlier?
  "-": |
    {A} had some {things}. {B} gave {him} {b} more, and now {he} has {a}. How many did {A} have at first?
    After earning {b} dollars, {A} has {a} dollars. How much money did {he} have before?
    Some ducks were on a lake. When {b} more arrived, there were {a}. How many ducks were there at the start?
    {A} put {b} {things} into a jar, which now holds {a}. How many {things} were in the jar already?
    A plant grew by {b} inches, and is now {a} inches tall. How tall was it before?
    There are {a} people on a tram after {b} have got on. How many people were on it earlier?
    {A} has {a} {things} now, because {he} bought {b} today. How many did {he} have yesterday?
    {A} thinks of a number and adds {b}. The result is {a}. What is the number?
    A club gained {b} members, and so has {a}. How many members did it have originally?
    In {b} years, {A} will be {a}. How old is {he} now?
    The price of a bag rose by {b} dollars, to {a} dollars. What did it cost before?
    {A} found {b} {things}, which brought {his} collection to {a}. How many did {he} begin with?
  "*": |
    {A} shared some {things} among {a} friends, and each got {b}. How many {things} did {he} share?
    A rope was cut into {a} pieces of {b} feet each. How long was the rope?
    {a} people split a bill evenly, and each paid {b} dollars. How much was the bill?
    {A} thinks of a number and divides it by {a}. The result is {b}. What is the number?
    A class was divided into {a} groups of {b}. How many pupils does the class have?
    {A} packed all {his} {things} into {a} bags, {b} to a bag. How many {things} did {he} have?
    {A} spent all {his} money on {a} {things} at {b} dollars each. How much money had {he} had?
    A pile of {things} was dealt to {a} players, who got {b} each. How many {things} were in the pile?
    A jug of juice filled exactly {a} cups of {b} ounces. How many ounces were in the jug?
    {A} finished a book in {a} days by reading {b} pages a day. How many pages does the book have?
    A prize was split among {a} winners, and each received {b} dollars. How large was the prize?
    A sack of {things} was emptied into {a} bowls, with {b} in every bowl. How many {things} had the sack held?
  "/": |
    {A} thinks of a number and multiplies it by {b}. The result is {a}. What is the number?
    {A}'s collection of {things} grew to {b} times its size, and now has {a}. How many did it have at first?
    A plant is now {a} inches tall, {b} times its height in spring. How tall was it in spring?
    {A} bought some packs of {b} {things}, and got {a} {things}. How many packs did {he} buy?
    Some children each brought {b} {things}, which made {a} in all. How many children were there?
    {A} multiplied {his} savings by {b}, and now has {a} dollars. How much did {he} start with?
    A club has become {b} times as large, and has {a} members. How many members did it begin with?
    Some boxes of {b} {things} were emptied onto a table, which then held {a}. How many boxes were there?
    A recipe was made {b} times as large, so it needs {a} eggs. How many eggs did it need originally?
    {A} had some tokens, and swapped each for {b} {things}. {He} got {a} {things}. How many tokens did {he} have?
    The price of a card went up to {b} times what it was, and is {a} dollars. What was it before?
    A band was stretched to {b} times its length, and measures {a} inches. How long was it at first?

# A problem of the kind `distractor` is a plain one, with one of these sentences before its question.
distractor: |
  {B} is {n} years old.
  The shop on the corner opened {n} years ago.
  It is {n} degrees outside.
  A neighbour owns {n} goldfish.
  The nearest station is {n} miles away.
  There are {n} clouds in the sky.
  {B} lives in house number {n}.
  A song on the radio lasts {n} minutes.
  The street has {n} lamps.
  A cat nearby weighs {n} pounds.
  The holidays begin in {n} days.
  A wall in the town is {n} feet high.
  Someone has painted {n} stars on a door.
  The post office has {n} windows.
  A bridge in the city has {n} arches.
  The mayor has {n} hats.
  A clock in the square is {n} minutes slow.
  The museum shows {n} statues.

two_steps:
  plain:
    "+ +": |
      {A} has {a} {things}, buys {b} and then finds {c}. How many {things} does {he} have now?
      A farm has {a} cows, {b} pigs and {c} goats. How many animals is that?
      {A} read {a} pages on Monday, {b} on Tuesday and {c} on Friday. How many pages did {he} read?
    "+ -": |
      {A} had {a} {things} and got {b} more. Then {he} lost {c}. How many {things} does {he} have?
      A bus carries {a} people. At a stop, {b} get on and {c} get off. How many people are on the bus?
      A baker made {a} white rolls and {b} brown ones, and sold {c}. How many rolls are left?
    "- -": |
      {A} had {a} dollars, and spent {b} on lunch and {c} on a ticket. How much is left?
      A box held {a} {things}. {A} took {b}, and {B} took {c}. How many remain?
      From a rope of {a} feet, {A} cuts {b} feet and then {c} feet. How long is the rest?
    "* +": |
      {A} has {a} bags of {b} {things}, and {c} loose ones. How many {things} does {he} have?
      {A} buys {a} tickets at {b} dollars each, and a snack for {c} dollars. How much does {he} pay?
      A hall has {a} rows of {b} chairs, and {c} more chairs at the back. How many chairs does it have?
    "* -": |
      {A} bought {a} packs of {b} {things}, and gave {c} {things} away. How many did {he} keep?
      {A} works {a} hours for {b} dollars an hour, and spends {c} dollars. How much of the pay is left?
      A cook has {a} cartons of {b} eggs, and uses {c} eggs. How many eggs remain?
    "* *": |
      A van carries {a} crates. Each has {b} boxes of {c} {things}. How many {things} are in the van?
      A house has {a} floors with {b} rooms each, and every room has {c} lamps. How many lamps are there?
      {A} sells {a} packs of {b} {things}, for {c} dollars apiece. How much do all the {things} bring in?
    "+ /": |
      {A} has {a} {things} and {B} has {b}. They put them all into {c} equal piles. How many are in each pile?
      {a} girls and {b} boys form teams of {c}. How many teams are there?
      A meal costs {a} dollars and the drinks cost {b}. If {c} people share the bill, what does each pay?
    "/ /": |
      {a} {things} are shared among {b} classes, and each class has {c} teams. How many {things} does a team get?
      {A} packs {a} {things} into bags of {b}, and the bags into boxes of {c}. How many boxes does {he} fill?
      A rope of {a} feet is cut into {b} equal parts, and each part into {c}. How long is one piece?
  comparison:
    "+ +": |
      {A} has {a} {things}. {B} has {b} more than that, and then buys {c}. How many does {B} have?
      A cap costs {a} dollars, a shirt {b} more than the cap, and a coat {c} more than the shirt. What does the coat cost?
      A shed is {a} feet high. A barn is {b} feet higher, and a silo {c} feet higher still. How high is the silo?
    "+ -": |
      {A} has {a} red and {b} blue {things}. {B} has {c} {things}. How many more {things} does {A} have?
      A team scored {a} points and then {b} more. Its rival scored {c}. By how much did the team win?
      {A} is {a}. {His} cousin is {b} years older, and {B} is {c} years younger than the cousin. How old is {B}?
    "* +": |
      {A} has {a} {things}. {B} has {c} more than {b} times as many. How many does {B} have?
      A pen costs {a} dollars, and a book {b} times as much. A bag costs {c} more than the book. What does the bag cost?
      A pond has {a} frogs, and {b} times as many fish. Then {c} fish are added. How many fish are there?
    "/ -": |
      {A} has {a} {things}, {b} times as many as {B}. Then {B} loses {c}. How many does {B} have left?
      A lamp costs {a} dollars, {b} times as much as a bulb. A plug costs {c} less than the bulb. What does the plug cost?
      {A} is {a}, and {b} times as old as {his} dog. How old was the dog {c} years ago?
  unknown_start:
    "+ +": |
      {A} gave away {a} {things} and lost {b}, and has {c} left. How many did {he} have at first?
      After paying {a} dollars for a hat and {b} for a scarf, {A} has {c} dollars. How much did {he} start with?
      {a} guests left a party, then {b} more left, and {c} stayed. How many guests had come?
    "- -": |
      {A} has {a} {things} after buying {b} and finding {c}. How many did {he} have before?
      A tram carries {a} people, after {b} got on at one stop and {c} at the next. How many were on it earlier?
      A plant is {a} inches tall. It grew {b} inches in May and {c} in June. How tall was it before May?
    "* +": |
      {A} gave {a} friends {b} {things} each, and had {c} left. How many did {he} begin with?
      A rope gave {a} pieces of {b} feet, and {c} feet were left over. How long was it?
      {A} bought {a} {things} at {b} dollars each, and still has {c} dollars. How much did {he} have?
    "- /": |
      {A} has {a} {things}: {b} loose ones, and some packs of {c}. How many packs does {he} have?
      {A} gets {a} by adding {b} to {c} times a number. What is the number?
      A club has {a} members. Before the last {b} joined, it had grown to {c} times its first size. What was that size?
